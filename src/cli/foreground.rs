//! Standing in for a command: what is done to knee is done to it, and knee is suspended when it is.

use nix::sys::signal::Signal::{SIGCHLD, SIGCONT};

use crate::sys::process;
use crate::sys::signals::{self, Received};

pub struct Foreground {
    pub id: u32,
    is_suspended: bool,
    /// The signal that asked for a suspension. A command may ignore it, and the link then goes on.
    suspension: Option<i32>,
}

impl Foreground {
    pub fn new(id: u32) -> Self {
        Self { id, is_suspended: false, suspension: None }
    }

    pub fn pass_on(&mut self, received: Received) {
        if received.signal() == Some(SIGCHLD) {
            self.is_suspended = process::take_suspension(self.id).unwrap_or(self.is_suspended);
            return self.suspend_if_due();
        } else if received.is_from_a_write {
            return;
        }
        let is_for_the_job = received.is_from_terminal || received.signal() == Some(SIGCONT);
        match process::own_group_of(self.id) {
            // Run by itself, it would have led the group that the terminal and the shell signal.
            Some(group) if is_for_the_job => process::signal(-i64::from(group), received.number),
            None if received.is_from_terminal => {}
            _ => process::signal(self.id.into(), received.number),
        }
        if received.asks_to_suspend() {
            self.suspension = Some(received.number);
            self.suspend_if_due();
        }
    }

    fn suspend_if_due(&mut self) {
        if let Some(number) = self.suspension.take_if(|_| self.is_suspended) {
            signals::yield_to(number);
        }
    }
}
