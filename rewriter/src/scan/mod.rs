//! Finds the copies of a secret in running processes.
