//! Starting the user's commands on nodes, and seeing to it that none outlives knee.

mod children;
mod janitor;
mod place;
mod ssh;

pub use children::{CANNOT_RUN, Children, NOT_FOUND, cannot_run};
pub use janitor::{JANITOR_COMMAND, Janitor};
pub use place::{Place, command_or_shell, fit_mounts, peer_variables, refuses_capabilities};
