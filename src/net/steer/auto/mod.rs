//! Holding a bottleneck that is elsewhere.

mod delay;
mod far_line;
mod floor;
mod hosts;
mod rival;
mod round;
mod timing;
mod translations;
