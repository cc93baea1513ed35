//! A value that a trace changes from time to time.

use crate::net::units::Span;

/// It repeats.
#[derive(Debug, PartialEq, Eq)]
pub struct Steps<T> {
    /// When each value stops holding, from the start. They rise.
    ends: Vec<Span>,
    values: Vec<T>,
    least: T,
    most: T,
}

impl<T: Copy + Ord> Steps<T> {
    /// From each value and how long it holds. `None` if they cover no time.
    pub fn new(rows: impl IntoIterator<Item = (Span, T)>) -> Option<Self> {
        let rows = rows.into_iter();
        let len = rows.size_hint().0;
        let (mut ends, mut values) = (Vec::with_capacity(len), Vec::with_capacity(len));
        let lasting = rows.filter(|(lasts, _)| *lasts > Span::ZERO);
        let ended = lasting.scan(Span::ZERO, |end, (lasts, value)| {
            *end += lasts;
            Some((*end, value))
        });
        for (end, value) in ended {
            ends.push(end);
            values.push(value);
        }
        Some(Self { least: *values.iter().min()?, most: *values.iter().max()?, ends, values })
    }

    pub fn least(&self) -> T {
        self.least
    }

    pub fn most(&self) -> T {
        self.most
    }

    /// Over time.
    pub fn mean(&self, as_number: impl Fn(T) -> f64) -> f64 {
        let steps = (0..self.count()).map(|place| self.step(place));
        let areas = steps.map(|(start, end, value)| as_number(value) * (end - start).as_secs_f64());
        areas.sum::<f64>() / self.period().as_secs_f64()
    }

    pub fn period(&self) -> Span {
        self.ends[self.ends.len() - 1]
    }

    pub fn at(&self, time: Span) -> T {
        self.values[self.place_of(time)]
    }

    pub(super) fn place_of(&self, time: Span) -> usize {
        let within = Span::nanos(time.as_nanos() % self.period().as_nanos());
        self.ends.partition_point(|&end| end <= within)
    }

    /// When a step begins and ends, and its value.
    pub(super) fn step(&self, place: usize) -> (Span, Span, T) {
        let start = place.checked_sub(1).map_or(Span::ZERO, |before| self.ends[before]);
        (start, self.ends[place], self.values[place])
    }

    pub(super) fn count(&self) -> usize {
        self.ends.len()
    }
}
