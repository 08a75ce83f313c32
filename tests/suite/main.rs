//! The end-to-end tests. They are built as a test of the `xdbc` package, which gives them its binary.

mod answers;
mod cli;
mod cluster;
mod command;
mod docs;
mod engine;
mod external;
mod library;
mod limits;
mod scripts;
mod sharding;
mod snapshots;
mod spark;
mod storage;
mod tools;
mod views;
