//! Keeping a flow in order when a change of `only` takes it off the line.
//!
//! Each change begins an era. A packet that an earlier `only` would have taken is parked until the
//! port holds none from before its own era.

use std::collections::VecDeque;

use crate::net::rules::Filter;
use crate::net::wire::{Packet, Segment};

/// Beyond this many, every packet that goes by is parked.
const MOST_FORMER: usize = 8;

#[derive(Default)]
pub struct Changeover {
    era: u32,
    /// The buffers on their way through the line, of this era and of each before it that has any.
    held: u32,
    held_before: VecDeque<u32>,
    former: Vec<Filter>,
    parked: VecDeque<(u32, Segment)>,
    parked_bytes: usize,
}

impl Changeover {
    /// For a packet that takes the line now.
    pub fn era(&self) -> u32 {
        self.era
    }

    pub fn begin_era(&mut self, former: Option<&Filter>) {
        self.era = self.era.wrapping_add(1);
        self.held_before.push_back(std::mem::take(&mut self.held));
        let former =
            former.filter(|_| self.former.len() < MOST_FORMER).cloned().unwrap_or_default();
        if !self.former.contains(&former) {
            self.former.push(former);
        }
        self.forget_the_past();
    }

    #[inline]
    pub fn hold(&mut self, packet: &Packet) {
        self.held_with(packet).into_iter().for_each(|held| *held += 1);
    }

    #[inline]
    pub fn release(&mut self, packet: &Packet) {
        self.held_with(packet).into_iter().for_each(|held| *held -= 1);
        self.forget_the_past();
    }

    /// For a packet that bypasses the line.
    pub fn could_overtake(&self, packet: &Packet) -> bool {
        self.former.iter().any(|former| former.takes(packet))
    }

    pub fn park(&mut self, segment: Segment) {
        self.parked_bytes += usize::from(segment.len);
        self.parked.push_back((self.era, segment));
    }

    #[inline]
    pub fn has_free_segment(&self) -> bool {
        self.parked.front().is_some_and(|(era, _)| self.age_of(*era) >= self.held_before.len())
    }

    #[inline]
    pub fn unpark(&mut self) -> Option<Segment> {
        let (_, segment) = self.has_free_segment().then(|| self.parked.pop_front())??;
        self.parked_bytes -= usize::from(segment.len);
        self.forget_the_past();
        Some(segment)
    }

    /// Packets and bytes.
    pub fn parked(&self) -> (usize, usize) {
        (self.parked.len(), self.parked_bytes)
    }

    pub fn is_over(&self) -> bool {
        self.former.is_empty()
    }

    fn age_of(&self, era: u32) -> usize {
        self.era.wrapping_sub(era) as usize
    }

    #[inline]
    fn held_with(&mut self, packet: &Packet) -> Option<&mut u32> {
        match self.age_of(packet.era?) {
            0 => Some(&mut self.held),
            age => self.held_before.iter_mut().nth_back(age - 1),
        }
    }

    #[inline]
    fn forget_the_past(&mut self) {
        while self.held_before.pop_front_if(|held| *held == 0).is_some() {}
        if self.held_before.is_empty() && self.parked.is_empty() {
            self.former.clear();
        }
    }
}
