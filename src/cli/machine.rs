//! `knee check` with no file: what this machine allows, and so which commands will work.

use anyhow::{Result, ensure};

use super::output::print;
use crate::drivers::survey::Ability::{self, Namespaces, NftSocket, Nftables, Root, Tcx, Tun};
use crate::drivers::survey::{self, Finding, first_lacking};
use crate::results::provenance::Machine;

const FOR_A_LINK: &[Ability] = &[Namespaces, Tun];
const COMMANDS: [(&str, &[Ability]); 6] = [
    ("sim, papers, report", &[]),
    ("link, live, grade, demo", FOR_A_LINK),
    ("link, to reach localhost", &[Tun, Nftables]),
    ("link --own-port", &[Tun, NftSocket]),
    ("run", &[Root, Tun]),
    ("attach, gateway", &[Root, Tun, Tcx]),
];

/// It fails if no link can be made, so that a script can tell.
pub fn describe() -> Result<()> {
    let (Machine { kernel, .. }, all) = (Machine::this(), survey::take());
    print(format_args!("Linux {kernel} allows:"))?;
    for (ability, finding) in &all {
        print(match finding {
            Finding::Works => format!("  yes  {ability}"),
            Finding::Fails(why) => format!("  no   {ability}: {why}"),
            Finding::Needs(other) => format!("  ?    {ability}: not tried, since it needs {other}"),
            Finding::Unneeded => format!("  -    {ability}: root does not need them"),
        })?;
    }
    print("\nThese commands will work:")?;
    for (commands, needs) in COMMANDS {
        print(match first_lacking(&all, needs) {
            None => format!("  yes  {commands}"),
            Some(lacking) => format!("  no   {commands}: see {lacking}, above"),
        })?;
    }
    ensure!(first_lacking(&all, FOR_A_LINK).is_none(), "this machine can only simulate");
    Ok(())
}
