//! Holding a bottleneck that is elsewhere.

mod control;
mod delay;
mod far_line;
mod floor;
mod hosts;
mod limits;
mod openings;
mod rival;
mod round;
mod stats;
mod timing;
mod translations;
mod usage;
