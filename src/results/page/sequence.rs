//! The page of a packet table: its busiest TCP flows' sequence numbers against time, as tcptrace
//! draws them.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::SocketAddr;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use indexmap::IndexMap;

use super::chart::{Chart, Line, Points, Style};
use super::{Block, Page};
use crate::net::wire::Flow;
use crate::results::capture::table::{Row, SENT};

const MOST_FLOWS: usize = 256;
const MOST_DRAWN: usize = 6;
const MOST_POINTS: usize = 3000;

#[derive(Default)]
struct Sequence {
    /// The ports at which its data and its ACKs were first seen. At others, only fates count.
    port: String,
    ack_port: Option<String>,
    first: u32,
    /// From `first`, and so with no wrap.
    highest: i64,
    /// The ends of data beyond that which was dropped, and so will be sent again.
    lost_ahead: BTreeSet<i64>,
    data: Thinned,
    acks: Thinned,
    retransmitted: Thinned,
    marked: Thinned,
    dropped: Thinned,
}

/// It keeps one point in a power of two, so that its memory is bounded.
#[derive(Default)]
struct Thinned {
    points: Points,
    count: u64,
    thinning: u32,
}

impl Page {
    /// Of the rows in these seconds.
    pub fn of_packets(title: &str, table: impl Read, during: Range<f64>) -> Result<Self> {
        let (mut reader, mut record) = (csv::Reader::from_reader(table), csv::StringRecord::new());
        let (header, mut flows) = (reader.headers()?.clone(), IndexMap::<Flow, Sequence>::new());
        while reader.read_record(&mut record)? {
            let row: Row<'_> =
                record.deserialize(Some(&header)).context("it is not from --capture")?;
            let Some((seq, payload)) =
                row.seq.zip(row.payload).filter(|_| during.contains(&row.time_s))
            else {
                continue;
            };
            flows.get_mut(&row.flow().reversed()).into_iter().for_each(|it| it.note_reply(&row));
            if payload > 0 && (flows.len() < MOST_FLOWS || flows.contains_key(&row.flow())) {
                let new = || Sequence { port: row.port.into(), first: seq, ..Sequence::default() };
                flows
                    .entry(row.flow())
                    .or_insert_with(new)
                    .note_data(&row, seq.wrapping_add(payload));
            }
        }
        ensure!(
            !flows.is_empty(),
            "only TCP is drawn, and it has no TCP data, or none in the time of --during"
        );
        flows.sort_by(|_, a, _, b| b.highest.cmp(&a.highest));
        let subtitle = match flows.len() {
            MOST_FLOWS => format!(
                "{title}: the busiest {MOST_DRAWN} of the first {MOST_FLOWS} TCP flows. --during shows later ones"
            ),
            all => format!("{title}: the busiest {} of {all} TCP flows", all.min(MOST_DRAWN)),
        };
        let mut page = Self::new("Sequence numbers", &subtitle);
        page.add(flows.iter().take(MOST_DRAWN).map(|(flow, it)| Block::Wide(it.chart(flow))));
        Ok(page)
    }
}

impl Sequence {
    fn offset_of(&self, number: u32) -> i64 {
        let highest = self.first.wrapping_add(self.highest as u32);
        self.highest + i64::from(number.wrapping_sub(highest) as i32)
    }

    fn note_data(&mut self, row: &Row<'_>, end: u32) {
        let (time, end) = (row.time_s, self.offset_of(end));
        if row.fate != SENT {
            if end > self.highest && self.lost_ahead.len() < MOST_POINTS {
                self.lost_ahead.insert(end);
            }
            return self.dropped.add(time, end);
        }
        if row.actions.contains("marked") {
            self.marked.add(time, end);
        }
        if row.port == self.port {
            let is_new = end > self.highest && !self.lost_ahead.contains(&end);
            if is_new { &mut self.data } else { &mut self.retransmitted }.add(time, end);
            self.highest = self.highest.max(end);
            self.lost_ahead = self.lost_ahead.split_off(&self.highest);
        }
    }

    fn note_reply(&mut self, row: &Row<'_>) {
        if let Some(ack) = row.ack.filter(|_| row.fate == SENT)
            && self.ack_port.get_or_insert_with(|| row.port.into()) == row.port
        {
            self.acks.add(row.time_s, self.offset_of(ack));
        }
    }

    fn chart(&self, flow: &Flow) -> Chart {
        let spots = |name: &str, events: &Thinned, colour| {
            Line::new(&format!("{name} ({})", events.count), events.points.clone())
                .styled(Style::Spots(colour))
        };
        let lines = vec![
            Line::new("sent", self.data.points.clone()).styled(Style::Total),
            Line::new("acknowledged", self.acks.points.clone()),
            spots("marked", &self.marked, "warn"),
            spots("retransmitted", &self.retransmitted, "c2"),
            spots("dropped", &self.dropped, "fail"),
        ];
        let [src, dst] =
            [(flow.src, flow.src_port), (flow.dst, flow.dst_port)].map(SocketAddr::from);
        Chart::new(
            &format!("{src} > {dst}, at {}", self.port),
            "time (s)",
            "sequence number (kB)",
            lines,
        )
    }
}

impl Thinned {
    fn add(&mut self, time: f64, offset: i64) {
        if self.points.len() == MOST_POINTS {
            self.points = self.points.iter().copied().step_by(2).collect();
            self.thinning += 1;
        }
        if self.count.trailing_zeros() >= self.thinning {
            self.points.push((time, offset as f64 / 1e3));
        }
        self.count += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::capture::table::COLUMNS;

    #[test]
    fn the_repeat_of_a_lost_tail_is_a_retransmission() {
        let row = |(seq, fate)| {
            format!("\nout,0.5,0.4,1,{fate},6,10.0.0.3,7,10.1.0.3,8,140,{seq},0,100,A,ect0,ect0,,")
        };
        let rows = String::from_iter([(0, SENT), (100, "loss"), (100, SENT), (200, SENT)].map(row));
        let page = Page::of_packets("", (COLUMNS.to_owned() + &rows).as_bytes(), 0.0..1.0).unwrap();
        assert!(page.to_string().contains("retransmitted (1)"));
    }
}
