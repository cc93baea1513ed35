//! `knee check`.

use anyhow::Result;
use clap::Args;
use clap::builder::Resettable;

use super::args::{ConfigArg, warn_of};
use super::machine;
use super::output::print;
use crate::config::scenario::Driver;
use crate::config::scenario::sweep::Sweep;
use crate::config::{Compiler, ConfigFile};

#[derive(Args)]
#[command(mut_arg("file", |file| {
    file.required_unless_present(Resettable::Reset).help("A configuration or a scenario [default: check this machine]")
}))]
pub struct Check {
    #[command(flatten)]
    file: ConfigArg,
}

impl Check {
    pub fn execute(self) -> Result<()> {
        if self.file.is_absent() {
            return machine::describe();
        }
        let (document, _) = self.file.load()?;
        let ports = document.get("port").and_then(toml::Value::as_table);
        let joins_routers =
            ports.is_some_and(|ports| ports.values().any(|port| port.get("from").is_some()));
        let mut verdict = "is valid";
        let (ports, warnings) = if joins_routers
            || ["source", "node", "link"].iter().any(|key| document.get(key).is_some())
        {
            let mut sweep = Sweep::read(document.clone(), &[])?;
            let check = |sweep: &Sweep| {
                (0..sweep.points()).try_for_each(|point| sweep.scenario(point).map(drop))
            };
            if check(&sweep).is_err() {
                (sweep.driver, verdict) =
                    (Driver::Live, "is valid for `knee live`, though not for `knee sim`");
                check(&sweep)?;
            }
            let first = sweep.scenario(0)?;
            let mut warnings = first.default_queues;
            // A key that has no effect at one point of a sweep may be meant for another.
            warnings.extend(first.warnings.into_iter().filter(|_| sweep.points() == 1));
            (first.topology.links.into_iter().map(|link| link.port).collect(), warnings)
        } else {
            let config = ConfigFile.check(&document)?;
            (config.router.ports, config.warnings)
        };
        warn_of(&warnings);
        print(format_args!("{} {verdict}", document.name()))?;
        ports.iter().try_for_each(|port| print(format_args!("  {port}")))
    }
}
