//! A reliable windowed transport of numbered packets, with one ACK for each.

pub mod credit;
mod datagram;
pub mod receiver;
pub mod sender;
pub mod timer;

pub use datagram::{DATAGRAM_LEN, Datagram, Feedback};
pub use receiver::Receiver;
pub use sender::Sender;
