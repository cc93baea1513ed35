//! `knee gateway`.

use anyhow::Result;
use clap::Args;

use super::args::{LinkOutputArgs, netns_value};
use super::output::print;
use super::run::run_service;
use super::run_args::RunArgs;
use crate::config::{Compiler, ConfigFile, Document};
use crate::drivers::endpoint::attachment::TargetDevice;

#[derive(Args)]
pub struct Gateway {
    /// The device that faces the provider
    #[arg(long, value_name = "DEV")]
    device: String,
    /// Its namespace, if that is not this one
    #[arg(long, value_name = "NAME|PATH")]
    netns: Option<String>,
    /// Change no packet, and only measure how bloated the line is
    #[arg(long, conflicts_with_all = ["down_rate", "up_rate"])]
    observe: bool,
    /// Ping this reflector, so that a line with only QUIC on it can be timed
    #[arg(long, value_name = "ADDRESS")]
    probe: Option<String>,
    /// The most to let in
    #[arg(long, value_name = "RATE")]
    down_rate: Option<String>,
    /// The most to let out
    #[arg(long, value_name = "RATE")]
    up_rate: Option<String>,
    /// Any key, such as 'port.*.auto.share_by=flow'
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    #[command(flatten)]
    output: LinkOutputArgs,
    #[command(flatten)]
    run: RunArgs,
}

impl Gateway {
    pub fn execute(self) -> Result<()> {
        let mut document = self.document()?;
        let netns = ConfigFile.check(&document)?.endpoints.remove(0).node.netns;
        if self.output.print_config {
            return print(document.to_toml().trim_end());
        }
        TargetDevice::find(&netns, Some(&self.device))?.lend_mtu(&mut document, ["up", "down"])?;
        run_service(document, &self.run, &self.device, self.output.quiet)
    }

    fn document(&self) -> Result<Document> {
        let mut document = Document::default();
        for (port, host) in [("up", "source"), ("down", "destination")] {
            document.set(&format!("attach.gateway.{port}"), port.into())?;
            document.set(&format!("port.{port}.rate"), "auto".into())?;
            document.set(&format!("port.{port}.auto.share_by"), host.into())?;
        }
        let text = |text: &Option<String>| text.as_deref().map(Into::into);
        let flags = [
            ("--device", "attach.gateway.device", Some(self.device.as_str().into())),
            (
                "--netns",
                "attach.gateway.netns",
                self.netns.as_deref().map(netns_value).transpose()?,
            ),
            ("--probe", "attach.gateway.probe", text(&self.probe)),
            ("--up-rate", "port.up.auto.max_rate", text(&self.up_rate)),
            ("--down-rate", "port.down.auto.max_rate", text(&self.down_rate)),
            ("--observe", "port.*.auto.observe", self.observe.then_some(true.into())),
        ];
        for (flag, key, value) in flags {
            value.into_iter().try_for_each(|value| document.set_by_flag(flag, key, value))?;
        }
        document.set_arguments(&self.set).map(|()| document)
    }
}
