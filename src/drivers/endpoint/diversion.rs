//! The program on one hook of an attached device, kept in step with the two ports.

use std::io;

use crate::config::Attachment;
use crate::net::router::{PortId, PortParams, Selection};
use crate::sys::bpf::{Diverter, Hook, Link, Program};
use crate::sys::netlink::IfIndex;

/// Dropping it takes the program off.
pub struct Diversion {
    link: Link,
    diverter: Diverter,
    /// Loaded once, so that there is always a program to fall back on.
    of_everything: Program,
    selection: Selection,
    keys: Attachment,
    /// The names of the ports that its packets come from and leave by.
    ports: [String; 2],
    to: PortId,
}

impl Diversion {
    /// Until it follows the ports, it diverts everything.
    pub fn start(
        diverter: Diverter,
        (device, hook): (IfIndex, Hook),
        keys: &Attachment,
        [(_, from), (id, to)]: [(PortId, &PortParams); 2],
    ) -> io::Result<Self> {
        let selection = Selection::everything();
        let of_everything = diverter.program(&selection, keys.fails_open)?;
        Ok(Self {
            link: of_everything.attach(device, hook)?,
            diverter,
            of_everything,
            selection,
            keys: keys.clone(),
            ports: [from, to].map(|port| port.name.clone()),
            to: id,
        })
    }

    /// While the gate is closed both programs divert everything, so the change loses nothing.
    pub fn follow(&mut self, ports: &[PortParams], close_gate: &dyn Fn(PortId)) -> Option<String> {
        let [from, to] = self.ports.each_ref().map(|name| ports.iter().find(|it| it.name == *name));
        let selection = Selection::between(from?, to?);
        if !self.keys.passes_in_kernel || selection == self.selection {
            return None;
        }
        let program = self.diverter.program(&selection, self.keys.fails_open);
        self.selection = selection;
        close_gate(self.to);
        let error = program.and_then(|program| self.link.replace_program(&program)).err()?;
        // It fails only if the device has gone.
        let _ = self.link.replace_program(&self.of_everything);
        Some(format!(
            "port.{}.only: the kernel refused the filter, which may be too large for its verifier \
             ({error}), so all packets are diverted to user space",
            self.ports[1].escape_debug()
        ))
    }
}
