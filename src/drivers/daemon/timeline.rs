//! The faults, notes and other events of a run, for its statistics and its page.

use crate::config::fault::{Fault, Verb};
use crate::net::router::stats::{Event, EventKind};
use crate::net::units::Span;

#[derive(Default)]
pub struct Timeline(Vec<Event>);

impl Timeline {
    pub fn events(&self) -> Vec<Event> {
        self.0.clone()
    }

    pub fn add(&mut self, uptime: Span, kind: EventKind, text: String) {
        if self.0.len() == Event::MOST_KEPT {
            self.0.remove(0);
        }
        self.0.push(Event { time_s: uptime.as_secs_f64(), kind, text });
    }

    pub fn add_fault(&mut self, uptime: Span, fault: &Fault) {
        match &fault.verb {
            Verb::Note(text) => self.add(uptime, EventKind::Note, text.clone()),
            Verb::Heal(_) => self.add(uptime, EventKind::Heal, fault.to_string()),
            _ => self.add(uptime, EventKind::Fault, fault.to_string()),
        }
    }
}
