//! `knee check`.

use anyhow::Result;
use clap::Args;

use super::args::ConfigArg;
use super::print;

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    file: ConfigArg,
}

impl Check {
    pub fn execute(self) -> Result<()> {
        let (_, config) = self.file.load()?;
        print(format_args!("{} is valid", self.file.config.display()))?;
        config.router.ports.iter().try_for_each(|port| print(format_args!("  {port}")))
    }
}
