//! The state of a running daemon, and every change to it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Result, ensure};
use nix::sys::eventfd::EventFd;

use super::worker::{Detour, Worker};
use super::workers::Workers;
use crate::config::{Config, Document, Reader, changes_between};
use crate::drivers::endpoint::device::{Site, Unread};
use crate::drivers::endpoint::{Hosts, tcp_buffers};
use crate::net::keys::Settings;
use crate::net::router::stats::{self, Listing, Stats, Unmet};
use crate::net::router::{Plan, PortId};
use crate::results::Coverage;
use crate::sys::netlink::Link;
use crate::sys::poller::Poller;

/// More than a page can show.
const MOST_NOTED_CHANGES: usize = 500;
const MOST_NOTED_KEYS: usize = 20;

pub struct Running {
    /// First, so that the devices close before their namespaces go.
    pub workers: Workers,
    pub hosts: Hosts,
    pub config: Config,
    /// With every `set` since the last reload.
    document: Document,
    read: Box<Reader>,
    /// Each port's, in the config's order.
    ids: Vec<PortId>,
    /// The devices of detours, which no config describes.
    detours: Vec<Unread>,
    lost_in_detours: Vec<(PortId, Arc<AtomicU64>)>,
    /// When the schedule of changes began, and how many of them are done.
    schedule: Option<(Instant, usize)>,
    coverage: Coverage,
    /// The first changes that `set` made, each with its time in seconds since the schedule began.
    pub unscheduled_changes: Vec<(f64, String)>,
    pub is_capturing: bool,
    pub capture_lost: Arc<AtomicU64>,
}

impl Running {
    /// `news` rings when [`Self::log_events`] has something to do.
    pub fn start(
        document: Document,
        config: Config,
        read: Box<Reader>,
        news: &Arc<EventFd>,
    ) -> Result<Self> {
        let mut running = Self {
            workers: Workers::start(&config.tuning, news)?,
            hosts: Hosts::default(),
            config: config.clone(),
            document: document.clone(),

            read,
            ids: Vec::new(),
            detours: Vec::new(),
            lost_in_detours: Vec::new(),
            schedule: None,
            coverage: Coverage::default(),
            unscheduled_changes: Vec::new(),
            is_capturing: false,
            capture_lost: Arc::default(),
        };
        running.apply(document, config)?.iter().for_each(|notice| log::warn!("{notice}"));
        Ok(running)
    }

    /// `link` is the detour's device in `site`.
    pub fn add_detour(
        &mut self,
        place: usize,
        detour: Detour,
        device: Option<(Arc<Site>, Link)>,
    ) -> Result<()> {
        let port = self.ids[place];
        self.lost_in_detours.push((port, detour.lost.clone()));
        self.workers.add_detour(port, detour)?;
        self.detours.extend(device.map(|(site, link)| Unread::new(port, site, link)));
        // A refusal has been reported already, for the hosts.
        self.fit_tcp_buffers();
        Ok(())
    }

    /// Returns what it could not set.
    fn fit_tcp_buffers(&self) -> Option<String> {
        let bytes = tcp_buffers::bytes_for(&self.config.router.ports);
        let sites = self.hosts.interfaces.iter().map(|interface| &interface.site);
        let sites = sites.chain(self.detours.iter().map(|detour| &detour.site));
        let refusal = sites.filter_map(|site| tcp_buffers::allow(site, bytes).err()).last();
        refusal.map(|error| format!("{error:#}, so one TCP flow may not fill this path"))
    }

    /// Starts the run's time and the schedule.
    pub fn begin(&mut self) -> Result<()> {
        self.workers.ask_all(Worker::begin)?;
        self.start_schedule();
        Ok(())
    }

    pub fn stats(&self, listing: Listing) -> Result<Stats> {
        let (mut ports, workers) = self.workers.stats(listing, self.ids.len())?;
        let uptime_s = self.workers.uptime().as_secs_f64();
        let unread = self.hosts.unread().chain(&self.detours).map(|it| (it.port, it.count()));
        let lost = self.lost_in_detours.iter().map(|(port, lost)| (*port, lost.load(Relaxed)));
        for (port, count) in unread.chain(lost) {
            if let Some(place) = self.ids.iter().position(|&id| id == port) {
                ports[place].kernel_dropped += count;
            }
        }
        for (stats, settings) in ports.iter_mut().zip(self.settings()) {
            stats.settings = settings;
        }
        let ports = self.config.router.ports.iter().map(|port| port.name.clone()).zip(ports);
        Ok(Stats {
            ports: ports.collect(),
            workers,
            uptime_s,
            capture_lost: self.capture_lost.load(Relaxed),
            unmet: Vec::new(),
        })
    }

    /// What has not met a packet so far.
    pub fn unmet(&mut self) -> Result<Vec<Unmet>> {
        self.observe_coverage()?;
        Ok(self.coverage.unmet(&self.config.changes))
    }

    fn observe_coverage(&mut self) -> Result<()> {
        let (ports, _) = self.workers.stats(Listing::NONE, self.ids.len())?;
        self.coverage.observe(self.config.router.ports.iter().zip(&ports));
        Ok(())
    }

    /// Changes keys, all or none, and reads afresh any trace that they name. Returns any new warnings.
    /// A new schedule counts from now.
    pub fn set(&mut self, settings: &Settings) -> Result<Vec<String>> {
        let mut document = self.document.clone();
        document.forget_traces(settings);
        let has_schedule =
            settings.iter().any(|(key, _)| key.split('.').next().map(str::trim) == Some("change"));
        if has_schedule {
            let mut changed = document.clone();
            changed.change_all(settings)?;
            (self.read)(&changed)?.check_schedule(&changed, &self.read)?;
        }
        let before = self.settings();
        let warnings = self.set_in(document, settings)?;
        self.note_unscheduled(&before);
        self.coverage.note_unscheduled(settings);
        if has_schedule {
            self.start_schedule();
        }
        Ok(warnings)
    }

    /// Each port's, in the config's order.
    fn settings(&self) -> Vec<stats::Settings> {
        self.config.router.ports.iter().map(|port| self.document.settings_of(port)).collect()
    }

    fn note_unscheduled(&mut self, before: &[stats::Settings]) {
        let has_room = self.unscheduled_changes.len() < MOST_NOTED_CHANGES;
        let Some((began, _)) = self.schedule.filter(|_| has_room) else { return };
        let ports = self.config.router.ports.iter().zip(before).zip(self.settings());
        let changes = ports.flat_map(|((port, old), new)| changes_between(&port.name, old, &new));
        let changes: Vec<String> = changes.take(MOST_NOTED_KEYS).collect();
        if !changes.is_empty() {
            self.unscheduled_changes.push((began.elapsed().as_secs_f64(), changes.join(", ")));
        }
    }

    fn start_schedule(&mut self) {
        self.coverage.restart_schedule();
        self.schedule = Some((Instant::now(), 0));
    }

    fn set_in(&mut self, mut document: Document, settings: &Settings) -> Result<Vec<String>> {
        document.change_all(settings)?;
        let config = (self.read)(&document)?;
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
        let config = (self.read)(&document)?;
        config.check_schedule(&document, &self.read)?;
        let ended = self.hosts.take_ended_attachments();
        let notices =
            self.apply(document, config).inspect_err(|_| self.hosts.attachments.extend(ended))?;
        self.start_schedule();
        Ok([self.config.warnings.clone(), notices].concat())
    }

    /// Makes the scheduled changes that are due, and says when the next one is.
    pub fn follow_schedule(&mut self) -> Option<Instant> {
        loop {
            let (began, done) = self.schedule?;
            let change = self.config.changes.get(done)?.clone();
            let due = began + change.at.into();
            if due > Instant::now() {
                return Some(due);
            }
            self.schedule = Some((began, done + 1));
            let made = self.set_in(self.document.clone(), &change.settings);
            self.coverage.note_scheduled(if made.is_ok() { &change.settings } else { &[] });
            match made {
                Ok(_) => log::info!("made change {} of the schedule", done + 1),
                Err(error) => {
                    log::error!("change {} of the schedule is refused: {error:#}", done + 1)
                }
            }
        }
    }

    /// Has `poller` wake when a device in any of the namespaces changes.
    pub fn watch_links(&self, poller: &Poller, token: usize) {
        for interface in &self.hosts.interfaces {
            // It fails only for one that is being watched already.
            let _ = poller.add(&interface.site.watch, token);
        }
    }

    pub fn port_names(&self) -> BTreeMap<PortId, String> {
        self.ids
            .iter()
            .copied()
            .zip(self.config.router.ports.iter().map(|port| port.name.clone()))
            .collect()
    }

    /// A port keeps its id, and a new one gets the lowest that is free.
    fn ids_for(&self, config: &Config) -> Vec<PortId> {
        let names = self.port_names();
        let old: BTreeMap<&String, PortId> = names.iter().map(|(&id, name)| (name, id)).collect();
        let mut free = (0..).filter(|id| !names.contains_key(id));
        let ports = config.router.ports.iter();
        ports.filter_map(|port| old.get(&port.name).copied().or_else(|| free.next())).collect()
    }

    pub fn log_events(&self) {
        let name_of = |port| self.port_names().remove(&port).unwrap_or_default();
        self.workers.take_events().for_each(|event| event.log(name_of));
    }

    /// Makes the whole change or none of it. Returns what the user should know of its effect.
    fn apply(&mut self, document: Document, config: Config) -> Result<Vec<String>> {
        ensure!(config.control == self.config.control, "`[control]` can change only at a restart");
        ensure!(
            config.tuning == self.config.tuning,
            "`workers`, `cpus`, `busy_poll`, `io_uring` and `seed` can change only at a restart"
        );
        if !self.ids.is_empty() {
            self.observe_coverage()?;
        }
        let ids = self.ids_for(&config);
        let (hosts, devices) = self.hosts.change_to(&config, &ids)?;
        let mut params = config.router.clone();
        let with_devices =
            params.ports.iter_mut().zip(&config.devices).filter(|(_, device)| device.is_some());
        for ((port, _), interface) in with_devices.zip(&hosts.interfaces) {
            port.line.joins_segments = interface.takes_bundles;
            port.site =
                hosts.interfaces.iter().position(|other| Arc::ptr_eq(&other.site, &interface.site));
        }

        let plan = Arc::new(Plan::new(params, ids.clone()));
        self.workers.prepare(&plan).inspect_err(|_| self.hosts.restore_after(&hosts))?;
        self.hosts.end_attachments_not_in(&hosts);
        let easing = self.workers.commit(&plan, devices);
        (self.hosts, self.ids, self.document, self.config) = (hosts, ids, document, config);
        let names = self.port_names();
        let notice = |(port, time)| {
            let name = &names[&port];
            format!(
                "port.{name}.delay: it is eased in over {time}; with port.{name}.ease_delay=false it changes at once"
            )
        };
        Ok(easing.into_iter().map(notice).chain(self.fit_tcp_buffers()).collect())
    }
}
