//! Holding a bottleneck that is elsewhere.

mod delay;
mod timing;
