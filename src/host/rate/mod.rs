//! Controllers that set a rate: BP-BL, and the reactions to source quench that Zhang lists in §3.2.
//!
//! Zhang describes each reaction in a footnote and gives no constants, so those here are knee's.

pub mod bang_bang;
pub mod bpbl;
pub mod constant;
pub mod event_based;
pub mod slotted_window;
pub mod time_dependent;
pub mod toe_in_water;
