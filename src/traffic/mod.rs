//! Live senders and receivers, on real sockets.

pub mod bulk;
