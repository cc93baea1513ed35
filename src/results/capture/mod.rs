//! Every packet with its fate, written as it comes.

mod pcapng;
pub mod table;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use pcapng::Pcapng;
use table::PacketTable;

use crate::net::router::{CaptureRecord, PortId};

const CANNOT_WRITE: &str = "cannot write the capture";

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Pcapng,
    Csv,
}

pub enum Writer<W: Write> {
    Pcapng(Pcapng<W>),
    Table(Box<PacketTable<W>>),
}

impl Format {
    pub fn of(path: &Path) -> Self {
        match path.extension().is_some_and(|it| it.eq_ignore_ascii_case("csv")) {
            true => Self::Csv,
            false => Self::Pcapng,
        }
    }
}

impl<W: Write> Writer<W> {
    pub fn start(format: Format, out: W, ports: &BTreeMap<PortId, String>) -> Result<Self> {
        Ok(match format {
            Format::Pcapng => Self::Pcapng(Pcapng::start(out, ports)?),
            Format::Csv => Self::Table(PacketTable::start(out, ports)?.into()),
        })
    }

    /// `epoch` is the wall-clock time at which the record's own time was zero.
    pub fn write(&mut self, record: &CaptureRecord, epoch: Duration) -> Result<()> {
        match self {
            Self::Pcapng(pcapng) => pcapng.write(record, epoch),
            Self::Table(table) => table.write(record),
        }
        .context(CANNOT_WRITE)
    }

    pub fn flush(&mut self) -> Result<()> {
        match self {
            Self::Pcapng(pcapng) => pcapng.flush(),
            Self::Table(table) => table.flush(),
        }
        .context(CANNOT_WRITE)
    }
}
