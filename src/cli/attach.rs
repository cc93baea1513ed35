//! `knee attach`.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Args;
use toml::Value;

use super::args::{self, LinkOutputArgs, warn_of};
use super::cluster;
use super::line_flags::LineFlags;
use super::output::{note, print};
use super::run_args::RunArgs;
use super::supervisor::{status_of, supervise};
use crate::config::link::{CLIENT, SERVER};
use crate::config::scenario::OUTSIDE;
use crate::config::{Compiler, ConfigFile, Document};
use crate::drivers::endpoint::attachment::TargetDevice;
use crate::drivers::live::{self, roster};
use crate::drivers::testbed::{Options, Stop, Testbed};
use crate::net::units::Span;
use crate::sys::process::Exit;

#[derive(Args)]
pub struct Attach {
    #[command(flatten)]
    target: TargetArgs,
    /// The device there [default: the only one, or the one with the default route]
    #[arg(long, value_name = "DEV")]
    device: Option<String>,
    /// With several containers, also give the line to what each exchanges with any other host
    #[arg(long)]
    outside: bool,
    /// Run this where knee runs, stay attached until it ends, and end with its status
    #[arg(last = true)]
    command: Vec<OsString>,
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
    /// A running container, or several as nodes
    ///
    /// It may be Docker's or Podman's.
    #[arg(long, value_name = "NAME")]
    container: Vec<String>,
    /// Every container of a Compose project, as nodes
    #[arg(long, value_name = "PROJECT")]
    compose: Option<String>,
}

impl Attach {
    pub fn execute(self) -> Result<ExitCode> {
        if self.target.compose.is_some() || self.target.container.len() > 1 {
            return self.attach_nodes();
        }
        ensure!(
            !self.outside,
            "--outside is for several containers: all of one container's traffic takes the line"
        );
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
        let options = self.options();
        let (stop, recorder) = supervise(options.role, |this| {
            let mut testbed = Testbed::build(document, ConfigFile, &options, this)?;
            testbed.begin()?;
            if !self.output.quiet {
                let socket = testbed.socket.display();
                note(format_args!("knee: attached to {title}; the control socket is {socket}\n"));
            }
            let stop = match self.command() {
                Some(words) => testbed.start_command(&testbed.own_place()?, words)?,
                None => None,
            };
            let (stop, unmet) = (stop.map_or_else(|| testbed.run(), Ok)?, testbed.unmet()?);
            Ok((stop, testbed.end(unmet)?))
        })?;
        if stop == Stop::Detached {
            note(format_args!("knee: {title} has gone\n"));
        }
        let exit = self.command().map(|_| stop.exit());
        self.run.finish(
            recorder,
            &title,
            self.output.quiet,
            exit.is_some_and(|it| it != Exit::SUCCESS),
        )?;
        Ok(exit.map_or_else(|| status_of(stop), Exit::imitate))
    }

    fn attach_nodes(&self) -> Result<ExitCode> {
        ensure!(
            self.device.is_none(),
            "--device is for one container: each device of a node is attached"
        );
        let TargetArgs { container, compose, .. } = &self.target;
        let named = || container.iter().map(|it| (roster::node_name(it), it.clone())).collect();
        let mut document = Document::default();
        for (name, container) in compose.as_deref().map_or_else(|| Ok(named()), roster::nodes_of)? {
            roster::add_node(&mut document, &name, &container)?;
        }
        let others = if self.outside { format!("*,{OUTSIDE}") } else { "*".into() };
        let options = self.options();
        options.time.iter().try_for_each(|&time| document.set("duration", time.into()))?;
        self.line.link_nodes(&mut document, ["*", &others])?;
        self.run.set_seed(&mut document)?;
        if self.output.print_config {
            return print(document.to_toml().trim_end()).map(|()| ExitCode::SUCCESS);
        }
        self.run.check_files(&document)?;
        let options = live::Options {
            testbed: options,
            command: self.command(),
            only_attaches: true,
            project: compose.as_deref(),
            ..Default::default()
        };
        let title = compose.clone().unwrap_or_else(|| container.join(", "));
        cluster::run(document, &self.run, options, &title, self.output.quiet)
    }

    fn command(&self) -> Option<&[OsString]> {
        Some(&self.command[..]).filter(|words| !words.is_empty())
    }

    fn options(&self) -> Options {
        Options { time: self.run.time.or(self.duration), ..self.run.testbed() }
    }

    fn document(&self) -> Result<Document> {
        let TargetArgs { netns, pid, container, .. } = &self.target;
        let keys = [
            ("netns", netns.as_deref().map(args::netns_value).transpose()?),
            ("pid", pid.map(Value::from)),
            ("container", container.first().cloned().map(Value::from)),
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
