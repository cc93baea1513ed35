//! Segments that have been sent and have yet to arrive, joined into trains.

use std::collections::VecDeque;

use crate::net::units::{Span, Time};
use crate::net::wire::{Segment, Train};

/// The most line time that one write may cover.
pub const SLICE: Span = Span::micros(250);

/// A train at the line's far end.
pub struct Delivery {
    pub train: Train,
    /// Between its segments' arrivals.
    pub spacing: Span,
}

pub struct Flight {
    train: Train,
    /// When its first segment arrives.
    pub opened: Time,
    /// When its last segment arrives. It leaves then, so that no segment is early.
    pub due: Time,
}

impl Flight {
    pub fn takes(&self, due: Time, segment: &Segment) -> bool {
        self.train.is_continued_by(segment) && due >= self.due && due - self.opened <= SLICE
    }
}

#[derive(Default)]
pub struct InFlight {
    flights: VecDeque<Flight>,
    packets: usize,
    bytes: usize,
}

impl InFlight {
    pub fn packets(&self) -> usize {
        self.packets
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn front(&self) -> Option<&Flight> {
        self.flights.front()
    }

    pub fn is_one_train(&self) -> bool {
        self.flights.len() == 1
    }

    pub fn push(&mut self, mut due: Time, segment: Segment, may_join: bool, may_overtake: bool) {
        self.packets += 1;
        self.bytes += usize::from(segment.len);
        if let Some(last) = self.flights.back().filter(|last| last.due > due) {
            if may_overtake {
                let place = self.flights.partition_point(|flight| flight.due <= due);
                return self
                    .flights
                    .insert(place, Flight { train: segment.into(), opened: due, due });
            }
            due = last.due;
        }
        match self.flights.back_mut() {
            Some(last) if may_join && last.takes(due, &segment) => {
                last.train.extend(segment);
                last.due = due;
            }
            _ => self.flights.push_back(Flight { train: segment.into(), opened: due, due }),
        }
    }

    /// Shortens the way of all that is in flight, which keeps its order.
    pub fn bring_forward(&mut self, by: Span, now: Time) {
        let sooner = |time: Time| now.min(time) + ((time - now) - by);
        for flight in &mut self.flights {
            (flight.opened, flight.due) = (sooner(flight.opened), sooner(flight.due));
        }
    }

    pub fn pop(&mut self) -> Option<Delivery> {
        let Flight { train, opened, due } = self.flights.pop_front()?;
        self.packets -= usize::from(train.segments());
        self.bytes -= train.line_bytes();
        let spacing = match train.segments() {
            1 => Span::ZERO,
            segments => (due - opened) / u64::from(segments - 1),
        };
        Some(Delivery { train, spacing })
    }
}
