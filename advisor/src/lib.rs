//! Chooses storage layouts from a workload (internal to XDB). It knows no catalog and does no I/O.

pub mod grouping;
