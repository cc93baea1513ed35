//! Holding a bottleneck that is elsewhere.

mod delay;
mod far_line;
mod floor;
mod hosts;
mod openings;
mod rival;
mod round;
mod timing;
mod translations;
mod usage;
