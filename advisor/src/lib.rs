//! Chooses storage layouts and partitioning keys from a workload (internal to XDB). It does no I/O.

pub mod grouping;
pub mod keys;
pub mod layouts;
pub mod workload;
