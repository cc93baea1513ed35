//! `knee attach`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use toml::{Table, Value};

use super::args::{self, warn_of};
use super::line_flags::LineFlags;
use super::observer::{Observer, OutputArgs};
use super::output::{note, print};
use crate::config::{Config, Document};
use crate::drivers::daemon::{Daemon, Role};
use crate::drivers::endpoint::attachment::Found;
use crate::drivers::launch::{Children, Janitor};
use crate::net::router::stats::{Unmet, UnmetKind};
use crate::net::units::Span;
use crate::sys::privilege;
use crate::sys::process::Exit;
use crate::sys::signals::Signals;

const LOOK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct Attach {
    #[command(flatten)]
    target: TargetArgs,
    /// The device there [default: the only one, or the one with the default route]
    #[arg(long, value_name = "DEV")]
    device: Option<String>,
    /// End after this long [default: on SIGINT, or when the container stops]
    #[arg(long = "for", value_name = "TIME", value_parser = args::span)]
    duration: Option<Span>,
    /// Where to put the control socket, which appears once the traffic is diverted
    #[arg(short, long, value_name = "PATH")]
    socket: Option<PathBuf>,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    line: LineFlags,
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
        let attach = Config::read(&document)?.attachments.remove(0);
        if self.output.print_config {
            return print(document.to_toml().trim_end()).map(|()| ExitCode::SUCCESS);
        }
        self.output.check(&document)?;
        ensure!(
            privilege::can_make_namespaces(),
            "cannot attach: {}",
            privilege::how_to_get(caps::Capability::CAP_SYS_ADMIN)
        );
        let device = Found::of(&attach.target, attach.device.as_deref())?.device;
        for key in ["port.client.mtu", "port.server.mtu"] {
            if document.get(key).is_none() {
                document.set(key, device.mtu.min(u16::MAX.into()).into())?;
            }
        }
        let config = Config::read(&document)?;
        warn_of(&config.warnings);

        let signals = Signals::block_all()?;
        let janitor = Janitor::start("knee-attach-")?;
        let socket = match &self.socket {
            Some(socket) => socket.clone(),
            None if document.get("control.socket").is_some() => config.control.socket.clone(),
            None => janitor.folder().join("knee.sock"),
        };
        let mut children = Children::new(&janitor, &signals)?;
        let read = Box::new(Config::read_as_it_stands);
        let daemon = Daemon::serve(document, config, read, &socket, Role::Tool)?;
        daemon.shed_privilege(Role::Tool)?;
        daemon.control().begin()?;
        let title = format!("{} of {}", device.name, attach.target);
        if !self.output.quiet {
            note(format_args!(
                "knee: attached to {title}; the control socket is {}\n",
                socket.display()
            ));
        }
        let mut observer = Observer::start(&self.output, daemon.control())?;
        let end = self.duration.map(|duration| Instant::now() + duration.into());
        let (mut signal, mut time_left) = (None, None);
        while signal.is_none() && end.is_none_or(|end| Instant::now() < end) {
            if !daemon.control().is_attached() {
                note(format_args!("knee: {title} has gone\n"));
                time_left =
                    end.map(|end| Span::from(end.saturating_duration_since(Instant::now())));
                break;
            }
            let waits =
                [observer.sample(), end.map(|end| end.saturating_duration_since(Instant::now()))];
            signal = children.wait(waits.into_iter().flatten().chain([LOOK_INTERVAL]).min())?;
        }
        let observed = observer.stop(|unmet| {
            unmet.extend(time_left.map(|left| Unmet {
                kind: UnmetKind::EndedEarly,
                message: format!(
                    "the attachment ended with {:.1} s still to go",
                    left.as_secs_f64()
                ),
            }))
        })?;
        daemon.stop()?;
        drop(children);
        drop(janitor);
        signals.unblock()?;
        observed.finish(&title, false)?;
        // Being told to stop is how it is meant to end, as for `knee run`.
        let is_asked =
            |exit: &Exit| matches!(exit, Exit::Signal(nix::libc::SIGINT | nix::libc::SIGTERM));
        Ok(signal.filter(|exit| !is_asked(exit)).map_or(ExitCode::SUCCESS, Exit::imitate))
    }

    fn document(&self) -> Result<Document> {
        let TargetArgs { netns, pid, container } = &self.target;
        let netns = match netns {
            Some(path) if path.contains('/') => {
                Some(std::path::absolute(path)?.display().to_string())
            }
            name => name.clone(),
        };
        let keys = [
            ("netns", netns.map(Value::from)),
            ("pid", pid.map(Value::from)),
            ("container", container.clone().map(Value::from)),
            ("device", self.device.clone().map(Value::from)),
            ("up", Some("server".into())),
            ("down", Some("client".into())),
        ];
        let attach = keys
            .into_iter()
            .filter_map(|(key, value)| Some((format!("attach.link.{key}"), value?)));
        let ports = ["port.client", "port.server"].map(|port| (port.into(), Table::new().into()));
        self.line.document(&Vec::from_iter(attach.chain(ports)))
    }
}
