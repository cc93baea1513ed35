//! Packets as CSV, a row for each. The columns' names are stable.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::IpAddr;

use anyhow::Result;
use etherparse::TcpHeaderSlice;
use serde::{Deserialize, Serialize};

use crate::net::router::{CaptureRecord, Fate, PortId};
use crate::net::units::Span;
use crate::net::wire::tcp::FLAGS_AT;
use crate::net::wire::{Ecn, Flow, protocol, scone};
use crate::results::text::csv::as_text;

pub const SENT: &str = "sent";
/// Those of [`Row`], for a table that has none.
pub const COLUMNS: &str = "port,time_s,arrived_s,queue_delay_us,fate,protocol,src,src_port,dst,\
    dst_port,size,seq,ack,payload,flags,ecn_before,ecn_after,actions,scone";

#[derive(Serialize, Deserialize)]
pub struct Row<'a> {
    pub port: &'a str,
    pub time_s: f64,
    arrived_s: f64,
    queue_delay_us: f64,
    pub fate: &'a str,
    protocol: u8,
    src: IpAddr,
    src_port: u16,
    dst: IpAddr,
    dst_port: u16,
    size: usize,
    pub seq: Option<u32>,
    pub ack: Option<u32>,
    pub payload: Option<u32>,
    flags: &'a str,
    ecn_before: &'a str,
    ecn_after: &'a str,
    pub actions: &'a str,
    scone: Option<u8>,
}

pub struct PacketTable<W: Write> {
    writer: csv::Writer<W>,
    ports: BTreeMap<PortId, String>,
}

impl Row<'_> {
    pub fn flow(&self) -> Flow {
        let Self { src, dst, protocol, src_port, dst_port, .. } = *self;
        Flow { src, dst, protocol, src_port, dst_port }
    }
}

impl<W: Write> PacketTable<W> {
    pub fn start(out: W, ports: &BTreeMap<PortId, String>) -> Result<Self> {
        let mut writer = csv::WriterBuilder::new().has_headers(false).from_writer(out);
        writer.write_record(COLUMNS.split(','))?;
        Ok(Self { writer, ports: ports.iter().map(|(id, name)| (*id, as_text(name))).collect() })
    }

    pub fn write(&mut self, record: &CaptureRecord) -> Result<()> {
        let CaptureRecord { headers, annotations, .. } = record;
        let Flow { src, dst, protocol, src_port, dst_port } = headers.flow;
        let transport = record.bytes().get(headers.transport_at..).unwrap_or_default();
        let tcp = TcpHeaderSlice::from_slice(transport).ok();
        let tcp = tcp.filter(|_| protocol == protocol::TCP && !headers.is_later_fragment());
        let flags = tcp.as_ref().map_or(0, |tcp| tcp.slice()[FLAGS_AT]);
        let flags = "FSRPAUEW".char_indices().filter(|(bit, _)| flags & 1 << bit != 0);
        let marked = (record.fate == Fate::Marked).then_some("marked");
        let actions = marked.into_iter().chain(annotations.touches.iter().map(<&str>::from));
        let seconds = |since_start: Span| since_start.as_nanos() as f64 / 1e9;
        let row = Row {
            port: self.ports.get(&record.port).map_or("", String::as_str),
            time_s: seconds(record.at.since_start()),
            arrived_s: seconds(annotations.arrived.unwrap_or(record.at).since_start()),
            queue_delay_us: record.waited.as_nanos() as f64 / 1e3,
            fate: if let Fate::Dropped(reason) = record.fate { reason.into() } else { SENT },
            protocol,
            src,
            src_port,
            dst,
            dst_port,
            size: record.len,
            seq: tcp.as_ref().map(TcpHeaderSlice::sequence_number),
            ack: tcp.as_ref().filter(|tcp| tcp.ack()).map(TcpHeaderSlice::acknowledgment_number),
            payload: (tcp.as_ref()).map(|tcp| {
                record.len.saturating_sub(headers.transport_at + tcp.slice().len()) as u32
            }),
            flags: &String::from_iter(flags.map(|(_, letter)| letter)),
            ecn_before: name_of(annotations.came_with.unwrap_or(headers.ecn())),
            ecn_after: name_of(headers.ecn()),
            actions: &Vec::from_iter(actions).join(" "),
            scone: scone::datagram_in(headers, transport).and_then(scone::signal_of),
        };
        Ok(self.writer.serialize(row)?)
    }

    pub fn flush(&mut self) -> Result<()> {
        Ok(self.writer.flush()?)
    }
}

/// As the statistics have it.
fn name_of(ecn: Ecn) -> &'static str {
    ["not_ect", "ect1", "ect0", "ce"][ecn as usize]
}
