//! From a secret and a workload to a policy that closes it.
