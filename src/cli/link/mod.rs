//! `knee link`.

mod addresses;
mod drain;
mod ends;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use ends::{Ends, Reach};

use crate::cli::line_flags::LineFlags;
use crate::cli::observer::{Observed, Observer, OutputArgs};
use crate::cli::output::{note, print};
use crate::config::Config;
use crate::drivers::daemon::Role;
use crate::drivers::launch::{Children, Place, Started, refuses_capabilities};
use crate::net::router::stats::UnmetKind;
use crate::sys::netlink::{Link as Device, Netlink};
use crate::sys::privilege;
use crate::sys::process::Exit;
use crate::sys::signals::Signals;

#[derive(Args)]
pub struct Link {
    /// A shell command to run at the far end [default: the far end is this machine, and all that it reaches]
    #[arg(long, value_name = "COMMAND")]
    server: Option<String>,
    /// Start the command once the server listens on this TCP or UDP port
    #[arg(long, value_name = "PORT", requires = "server")]
    wait_port: Option<u16>,
    /// Relay nothing, so that the command reaches only KNEE_PEER
    #[arg(long)]
    no_outside: bool,
    /// Without root, give the command no capabilities, as bwrap needs. Then it cannot use `ip` to change its network
    #[arg(long)]
    drop_caps: bool,
    #[command(flatten)]
    output: OutputArgs,
    /// What to run behind the link. It finds the far end in KNEE_PEER [default: a shell]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    line: LineFlags,
}

impl Link {
    pub fn execute(self) -> Result<ExitCode> {
        // Before signals are blocked, since a trace may be a pipe that keeps this waiting.
        let document = self.line.document(&addresses::keys(
            addresses::USUAL_BLOCK,
            0,
            self.line.allows_ipv6()?,
        ))?;
        Config::read(&document)?;
        if self.output.print_config {
            return print(document.to_toml().trim_end()).map(|()| ExitCode::SUCCESS);
        }
        self.output.check(&document)?;

        let signals = Signals::block_all()?;
        let reach = match (self.no_outside, &self.server) {
            (true, _) => Reach::Peer,
            (_, Some(_)) => Reach::Loopback,
            (_, None) => Reach::Outside,
        };
        let ends = Ends::join(&self.line, self.server.is_some(), reach)?;
        let (exit, results) = self.run(&ends, &signals)?;
        ends.stop()?;
        signals.unblock()?;
        if let Some(observed) = results {
            let words: Vec<_> = self.command.iter().map(|word| word.to_string_lossy()).collect();
            let title = if words.is_empty() { "knee link".into() } else { words.join(" ") };
            observed.finish(&title, exit != Exit::SUCCESS)?;
        }
        Ok(exit.imitate())
    }

    /// There are no results if a signal came before the command could start.
    fn run(&self, ends: &Ends, signals: &Signals) -> Result<(Exit, Option<Observed<'_>>)> {
        let mut children = Children::new(&ends.janitor, signals)?;
        let mut loopback_port = None;
        if let Some(script) = &self.server {
            match children.start_server(&ends.place(&ends.server), script, self.wait_port)? {
                Started::Interrupted(exit) => return Ok((exit, None)),
                Started::OnLoopback(address) if self.no_outside => {
                    Started::warn_of_loopback(address)
                }
                Started::OnLoopback(address) => loopback_port = Some(address.port()),
                Started::Ready => {}
            }
        }
        let relay = ends.start_relay(loopback_port)?;
        if self.command.is_empty() {
            note(
                "knee: this shell is behind the link, and the far end is $KNEE_PEER; exit to end it\n",
            );
        }
        let mut observer = Observer::start(&self.output, ends.daemon.control())?;
        ends.daemon.control().begin()?;
        let place = Place { drops_capabilities: self.drop_caps, ..ends.place(&ends.client) };
        let may_refuse = !self.drop_caps && privilege::passes_any_on() && self.has_bwrap_inside();
        let mut ended = children.start_foreground(&place, &self.command)?;
        ends.daemon.shed_privilege(Role::Tool)?;
        let exit = loop {
            match ended {
                Some(exit) => break exit,
                None => ended = children.wait(observer.sample())?,
            }
        };
        if may_refuse && exit != Exit::SUCCESS {
            note("knee: if bwrap found unexpected capabilities, add --drop-caps\n");
        }
        if let Exit::Code(_) = exit {
            drain::drain(ends, relay.as_ref(), &mut children, self.server.is_none())?;
        }
        let observed = observer.stop(|unmet| {
            for silence in unmet.iter_mut().filter(|unmet| unmet.kind == UnmetKind::NoTraffic) {
                silence.message += likely_cause_of_silence(ends);
            }
        })?;
        Ok((exit, Some(observed)))
    }

    fn has_bwrap_inside(&self) -> bool {
        let arguments = self.command.iter().skip(1).filter_map(|argument| argument.to_str());
        arguments.flat_map(str::split_whitespace).any(|word| refuses_capabilities(word.as_ref()))
    }
}

fn likely_cause_of_silence(ends: &Ends) -> &'static str {
    let on_loopback =
        ends.client.namespace.run(|| Ok(Netlink::open()?.tx_packets(Device::LOOPBACK)?));
    match on_loopback {
        Ok(1..) => {
            ". The command's traffic stayed on its own loopback. A server that it starts for itself \
             is not behind the link: start that beforehand, or with --server"
        }
        _ => {
            ". The command sent nothing over IP. A Unix socket does not cross the link, nor does \
             work that is handed to a program which is running already, such as a browser"
        }
    }
}
