//! The protocol's rules, through its public interface.
#![allow(clippy::unwrap_used)]

mod certificates;
mod committee_file;
mod ordering;
mod policies;
mod receipts;
mod strikes;
mod succession;
mod support;
mod traces;
