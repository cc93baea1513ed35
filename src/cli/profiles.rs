//! `knee profiles`.

use anyhow::Result;
use clap::Args;

use super::output::print;
use crate::config::profiles::{PROFILES, Profile};
use crate::net::units::format_bit_rate;
use crate::results::text::table::Table;

#[derive(Args)]
pub struct Profiles {}

impl Profiles {
    pub fn execute(self) -> Result<()> {
        let row = |profile: &Profile| {
            let faults = profile.faults.iter().map(|(key, value)| format!("{value} {key}"));
            vec![
                profile.name.replace('_', "-"),
                profile.source.into(),
                format_bit_rate(f64::from(profile.down_kbit) * 1e3),
                format_bit_rate(f64::from(profile.up_kbit) * 1e3),
                format!("{} ms", profile.rtt_ms),
                faults.collect::<Vec<_>>().join(", "),
            ]
        };
        let header = ["profile", "source", "down", "up", "RTT", "each way"];
        print(Table::new(&header, 2, PROFILES.iter().map(row)))
    }
}
