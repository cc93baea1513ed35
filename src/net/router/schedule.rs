//! The earliest of many deadlines, kept in a tournament tree.

use super::PortId;
use crate::net::units::Time;

pub struct Schedule {
    /// Node `n` holds the earlier of nodes `2n` and `2n + 1`. The second half holds the ports.
    nodes: Vec<(Time, PortId)>,
}

impl Schedule {
    pub fn new(ports: usize) -> Self {
        Self { nodes: vec![(Time::NEVER, 0); 2 * ports.max(1)] }
    }

    pub fn set(&mut self, port: PortId, deadline: Time) {
        let mut node = self.nodes.len() / 2 + port;
        let mut earliest = (deadline, port);
        while node > 0 && self.nodes[node] != earliest {
            self.nodes[node] = earliest;
            let sibling = self.nodes[node ^ 1];
            earliest = if sibling.0 < earliest.0 { sibling } else { earliest };
            node /= 2;
        }
    }

    pub fn earliest(&self) -> Time {
        self.nodes[1].0
    }

    pub fn due(&self, now: Time) -> Option<PortId> {
        let (deadline, port) = self.nodes[1];
        (deadline <= now).then_some(port)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::net::units::Span;

    proptest! {
        #[test]
        fn always_knows_the_earliest(ports in 1..20usize, changes: Vec<(usize, u8)>) {
            let mut schedule = Schedule::new(ports);
            let mut deadlines = vec![Time::NEVER; ports];
            for (port, nanos) in changes {
                deadlines[port % ports] = Time::ZERO + Span::nanos(nanos.into());
                schedule.set(port % ports, deadlines[port % ports]);
                let earliest = *deadlines.iter().min().unwrap();
                prop_assert_eq!(schedule.earliest(), earliest);
                prop_assert_eq!(deadlines[schedule.due(earliest).unwrap()], earliest);
            }
        }
    }
}
