//! Which units can name a variable.
