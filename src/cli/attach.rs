//! `knee attach`.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use toml::Value;

use super::args::{self, LinkOutputArgs, warn_of};
use super::line_flags::LineFlags;
use super::output::{note, print};
use super::run_args::RunArgs;
use super::supervisor::{status_of, supervise};
use crate::config::link::{CLIENT, SERVER};
use crate::config::{Compiler, ConfigFile, Document};
use crate::drivers::endpoint::attachment::TargetDevice;
use crate::drivers::testbed::{Options, Stop, Testbed};
use crate::net::units::Span;

#[derive(Args)]
pub struct Attach {
    #[command(flatten)]
    target: TargetArgs,
    /// The device there [default: the only one, or the one with the default route]
    #[arg(long, value_name = "DEV")]
    device: Option<String>,
    /// The same as --time
    #[arg(long = "for", value_name = "TIME", value_parser = args::span, conflicts_with = "time")]
    duration: Option<Span>,
    #[command(flatten)]
    output: LinkOutputArgs,
    #[command(flatten)]
    line: LineFlags,
    #[command(flatten)]
    run: RunArgs,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
struct TargetArgs {
    /// A namespace, by its name in `ip netns` or by its path
    #[arg(long, value_name = "NAME|PATH")]
    netns: Option<String>,
    /// The namespace of this process
    #[arg(long)]
    pid: Option<u32>,
    /// A running container of Docker's or Podman's
    #[arg(long, value_name = "NAME")]
    container: Option<String>,
}

impl Attach {
    pub fn execute(self) -> Result<ExitCode> {
        let mut document = self.document()?;
        self.run.set_seed(&mut document)?;
        let netns = ConfigFile.check(&document)?.endpoints.remove(0).node.netns;
        if self.output.print_config {
            return print(document.to_toml().trim_end()).map(|()| ExitCode::SUCCESS);
        }
        self.run.check_files(&document)?;
        let target = TargetDevice::find(&netns, self.device.as_deref())?;
        let device = target.lend_mtu(&mut document, [CLIENT, SERVER])?;
        warn_of(&ConfigFile.check(&document)?.warnings);
        let title = format!("{} of {netns}", device.name);
        let options = Options { time: self.run.time.or(self.duration), ..self.run.testbed() };
        let (stop, recorder) = supervise(options.role, |this| {
            let mut testbed = Testbed::build(document, ConfigFile, &options, this)?;
            testbed.begin()?;
            if !self.output.quiet {
                let socket = testbed.socket.display();
                note(format_args!("knee: attached to {title}; the control socket is {socket}\n"));
            }
            let (stop, unmet) = (testbed.run()?, testbed.unmet()?);
            Ok((stop, testbed.end(unmet)?))
        })?;
        if stop == Stop::Detached {
            note(format_args!("knee: {title} has gone\n"));
        }
        self.run.finish(recorder, &title, self.output.quiet, false)?;
        Ok(status_of(stop))
    }

    fn document(&self) -> Result<Document> {
        let TargetArgs { netns, pid, container } = &self.target;
        let keys = [
            ("netns", netns.as_deref().map(args::netns_value).transpose()?),
            ("pid", pid.map(Value::from)),
            ("container", container.clone().map(Value::from)),
            ("device", self.device.clone().map(Value::from)),
            ("up", Some(SERVER.into())),
            ("down", Some(CLIENT.into())),
        ];
        let attach = keys
            .into_iter()
            .filter_map(|(key, value)| Some((format!("attach.link.{key}"), value?)));
        self.line.document(&Vec::from_iter(attach))
    }
}
