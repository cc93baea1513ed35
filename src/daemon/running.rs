//! The state of a running daemon, and every change to it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Result, ensure};
use nix::sys::eventfd::EventFd;

use super::crew::Crew;
use super::network::Network;
use super::protocol::Stats;
use super::tcp_buffers;
use crate::config::{Config, Document, Settings};
use crate::router::stats::{Listing, PortStats};
use crate::router::{Plan, PortId};
use crate::sys::poller::Poller;

pub struct Running {
    /// First, so that the devices close before their namespaces go.
    pub crew: Crew,
    pub network: Network,
    pub config: Config,
    /// With every `set` since the last reload.
    document: Document,

    /// When the schedule of changes began, and how many of them are done.
    schedule: (Instant, usize),
    pub is_capturing: bool,
    pub capture_lost: Arc<AtomicU64>,
}

impl Running {
    /// `news` rings when [`Self::log_events`] has something to do.
    pub fn start(document: Document, config: Config, news: &Arc<EventFd>) -> Result<Self> {
        let mut running = Self {
            crew: Crew::start(&config.tuning, news)?,
            network: Network::default(),
            config: config.clone(),
            document: document.clone(),

            schedule: (Instant::now(), 0),
            is_capturing: false,
            capture_lost: Arc::default(),
        };
        running.apply(document, config)?.iter().for_each(|notice| log::warn!("{notice}"));
        running.schedule.0 = Instant::now();
        Ok(running)
    }

    pub fn stats(&self, listing: Listing) -> Result<Stats> {
        let attachments = &self.network.attachments;
        let (ports, workers) = self.crew.stats(listing, attachments.len())?;
        let uptime_s = self.crew.uptime().as_secs_f64();
        let ports = attachments.iter().zip(ports).map(|(attachment, port)| {
            (
                attachment.name.clone(),
                PortStats { kernel_dropped: attachment.kernel_dropped(), ..port },
            )
        });
        Ok(Stats {
            ports: ports.collect(),
            workers,
            uptime_s,
            capture_lost: self.capture_lost.load(Relaxed),
        })
    }

    /// Changes keys, all or none, and reads afresh any trace that they name. Returns any new warnings.
    pub fn set(&mut self, settings: &Settings) -> Result<Vec<String>> {
        let mut document = self.document.clone();
        document.forget_traces(settings);
        self.set_in(document, settings)
    }

    fn set_in(&mut self, mut document: Document, settings: &Settings) -> Result<Vec<String>> {
        document.change_all(settings)?;
        let config = Config::read_as_it_stands(&document)?;
        let mut warnings: Vec<String> = config
            .warnings
            .iter()
            .filter(|warning| !self.config.warnings.contains(warning))
            .cloned()
            .collect();
        warnings.extend(self.apply(document, config)?);
        Ok(warnings)
    }

    /// Reads the file again, which undoes every `set` and starts the schedule afresh.
    pub fn reload(&mut self) -> Result<Vec<String>> {
        let document = self.document.load_again()?;
        let config = Config::read(&document)?;
        let notices = self.apply(document, config)?;
        self.schedule = (Instant::now(), 0);
        Ok([self.config.warnings.clone(), notices].concat())
    }

    /// Makes the scheduled changes that are due, and says when the next one is.
    pub fn follow_schedule(&mut self) -> Option<Instant> {
        loop {
            let (began, done) = self.schedule;
            let change = self.config.changes.get(done)?.clone();
            let due = began + change.at.into();
            if due > Instant::now() {
                return Some(due);
            }
            self.schedule.1 += 1;
            match self.set_in(self.document.clone(), &change.settings) {
                Ok(_) => log::info!("made change {} of the schedule", done + 1),
                Err(error) => {
                    log::error!("change {} of the schedule is refused: {error:#}", done + 1)
                }
            }
        }
    }

    /// Has `poller` wake when a device in any of the namespaces changes.
    pub fn watch_links(&self, poller: &Poller, token: usize) {
        for attachment in &self.network.attachments {
            // It fails only for one that is being watched already.
            let _ = poller.add(&attachment.site.watch, token);
        }
    }

    pub fn port_names(&self) -> BTreeMap<PortId, String> {
        self.network.attachments.iter().map(|port| (port.id, port.name.clone())).collect()
    }

    pub fn log_events(&self) {
        let name_of = |port| self.port_names().remove(&port).unwrap_or_default();
        self.crew.take_events().for_each(|event| event.log(name_of));
    }

    /// Makes the whole change or none of it. Returns what the user should know of its effect.
    fn apply(&mut self, document: Document, config: Config) -> Result<Vec<String>> {
        ensure!(config.control == self.config.control, "`[control]` can change only at a restart");
        ensure!(
            config.tuning == self.config.tuning,
            "`workers`, `cpus`, `busy_poll`, `io_uring` and `seed` can change only at a restart"
        );
        let (network, devices) = self.network.change_to(&config)?;
        let mut params = config.router.clone();
        for (port, attachment) in params.ports.iter_mut().zip(&network.attachments) {
            port.line.joins_segments = attachment.takes_bundles;
            port.site = network
                .attachments
                .iter()
                .position(|other| Arc::ptr_eq(&other.site, &attachment.site));
        }
        let ids = network.attachments.iter().map(|port| port.id).collect();
        let plan = Arc::new(Plan::new(params, ids));
        self.crew.prepare(&plan).inspect_err(|_| self.network.restore_after(&network))?;
        let easing = self.crew.commit(&plan, devices);
        (self.network, self.document, self.config) = (network, document, config);
        let names = self.port_names();
        let notice = |(port, time)| {
            let name = &names[&port];
            format!(
                "port.{name}.delay: it is eased in over {time}; with port.{name}.ease_delay=false it changes at once"
            )
        };
        let bytes = tcp_buffers::bytes_for(self.config.router.ports.iter(), 2);
        let sites = self.network.attachments.iter().map(|attachment| &attachment.site);
        let refusal = sites.filter_map(|site| tcp_buffers::allow(site, bytes).err()).last();
        let refusal =
            refusal.map(|error| format!("{error:#}, so one TCP flow may not fill this path"));
        Ok(easing.into_iter().map(notice).chain(refusal).collect())
    }
}
