//! The transports, tested through the `Transport` trait on loopback.

mod contract;
mod faults;
mod killed;
mod relay;
mod sockets;
mod support;
mod versions;
