//! The state of a running daemon, and every change to it.

mod faults;
mod provenance;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Result, ensure};
use nix::sys::eventfd::EventFd;

use super::protocol::{Code, Refusal};
use super::timeline::Timeline;
use super::worker::Worker;
use super::workers::Workers;
use crate::config::fault::{self, Fault};
use crate::config::{Compiler, Document, Endpoint, Model, changes_between};
use crate::drivers::endpoint::Endpoints;
use crate::drivers::failure::Failure;
use crate::net::keys::Settings;
use crate::net::router::stats::{self, Listing, Stats, Unmet};
use crate::net::router::{Cuts, Disruption, Plan, PortId};
use crate::results::Coverage;

/// More than a page can show.
const MOST_NOTED_CHANGES: usize = 500;
const MOST_NOTED_KEYS: usize = 20;

pub struct Running {
    /// First, so that the devices close before their namespaces go.
    pub workers: Workers,
    pub endpoints: Endpoints,
    pub model: Model,
    /// As it was at the start or at the last reload, and with every change since.
    first: Document,
    document: Document,
    compiler: Box<dyn Compiler>,
    failure: Failure,
    /// Each port's, in the model's order.
    ids: Vec<PortId>,
    began: Option<Instant>,
    /// When the schedule of changes began, and how many of them are done.
    schedule: Option<(Instant, usize)>,
    coverage: Coverage,
    cuts: Arc<Cuts>,
    disruptions: Vec<Disruption>,
    has_disrupted: bool,
    /// The disruptions that have acted where no worker could see it.
    met_at_endpoints: BTreeSet<String>,
    timeline: Timeline,
    /// The first changes that `set` made, each with its time in seconds since the run began.
    pub unscheduled_changes: Vec<(f64, String)>,
    pub is_capturing: bool,
    pub capture_lost: Arc<AtomicU64>,
}

impl Running {
    /// `news` rings when [`Self::log_events`] has something to do.
    pub fn start(
        document: Document,
        compiler: Box<dyn Compiler>,
        model: Model,
        news: &Arc<EventFd>,
        failure: &Failure,
    ) -> Result<Self> {
        let mut running = Self {
            workers: Workers::start(&model.tuning, news, failure)?,
            endpoints: Endpoints::default(),
            model: model.clone(),
            first: document.clone(),
            document: document.clone(),
            compiler,
            failure: failure.clone(),
            ids: Vec::new(),
            began: None,
            schedule: None,
            coverage: Coverage::default(),
            cuts: Arc::default(),
            disruptions: Vec::new(),
            has_disrupted: false,
            met_at_endpoints: BTreeSet::new(),
            timeline: Timeline::default(),
            unscheduled_changes: Vec::new(),
            is_capturing: false,
            capture_lost: Arc::default(),
        };
        running.apply(document, model)?.iter().for_each(|notice| log::warn!("{notice}"));
        Ok(running)
    }

    /// Goes on with the model that another compiler makes of the same document.
    pub fn recompile(&mut self, compiler: Box<dyn Compiler>) -> Result<()> {
        // What TCP's buffers could not be set to has been reported already.
        self.apply(self.document.clone(), compiler.compile(&self.document)?)?;
        self.compiler = compiler;
        Ok(())
    }

    /// Lets go of attached devices, and resets relayed connections. The ports go on forwarding.
    pub fn end_services(&self) {
        self.endpoints.end_all_but(&Endpoints::default());
    }

    /// Fails unless every worker comes round its loop.
    pub fn check_workers(&self) -> Result<()> {
        self.workers.ask_all(|_| ()).map(drop)
    }

    /// Starts the queue delay's percentiles afresh.
    pub fn reset_percentiles(&self) -> Result<()> {
        self.workers.ask_all(|worker| worker.network.reset_percentiles()).map(drop)
    }

    /// Starts the run's time and the schedule.
    pub fn begin(&mut self) -> Result<()> {
        self.workers.ask_all(Worker::begin)?;
        self.began = Some(Instant::now());
        self.model.faults.clone().iter().for_each(|fault| self.note_fault(fault));
        self.start_schedule();
        Ok(())
    }

    pub fn stats(&self, listing: Listing) -> Result<Stats> {
        let (mut ports, workers) = self.workers.stats(listing, self.ids.len())?;
        let uptime_s = self.workers.uptime().as_secs_f64();
        for (port, count) in self.endpoints.drop_counters() {
            if let Some(place) = self.ids.iter().position(|&id| id == port) {
                ports[place].kernel_dropped += count();
            }
        }
        for (stats, settings) in ports.iter_mut().zip(self.settings()) {
            stats.settings = settings;
        }
        let ports = self.model.router.ports.iter().map(|port| port.name.clone()).zip(ports);
        Ok(Stats {
            ports: ports.collect(),
            workers,
            uptime_s,
            capture_lost: self.capture_lost.load(Relaxed),
            unmet: Vec::new(),
            nodes: self.nodes(),
            pairs: self.pairs()?,
            events: self.timeline.events(),
            listening: self.endpoints.listening(),
        })
    }

    /// What has not met a packet so far.
    pub fn unmet(&mut self) -> Result<Vec<Unmet>> {
        self.observe_coverage()?;
        Ok(self.coverage.unmet(&self.model.changes))
    }

    fn observe_coverage(&mut self) -> Result<()> {
        let (ports, _) = self.workers.stats(Listing::NONE, self.ids.len())?;
        self.coverage.observe(self.model.router.ports.iter().zip(&ports));
        self.observe_faults()
    }

    /// Changes keys, all or none, and reads afresh any trace that they name. Returns any new warnings.
    /// A new schedule counts from now.
    pub fn set(&mut self, settings: &Settings) -> Result<Vec<String>> {
        ensure!(
            settings.iter().all(|(key, _)| key != fault::KEY),
            Code::InvalidSetting.because("fault: `knee fault` makes and heals faults")
        );
        let mut document = self.document.clone();
        document.forget_traces(settings);
        let has_schedule =
            settings.iter().any(|(key, _)| key.split('.').next().map(str::trim) == Some("change"));
        if has_schedule {
            let mut changed = document.clone();
            changed
                .change_all(settings)
                .and_then(|()| self.compiler.check(&changed))
                .map_err(invalid)?;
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

    /// Each port's, in the model's order.
    fn settings(&self) -> Vec<stats::Settings> {
        self.model.router.ports.iter().map(|port| self.document.settings_of(port)).collect()
    }

    fn note_unscheduled(&mut self, before: &[stats::Settings]) {
        let ports = self.model.router.ports.iter().zip(before).zip(self.settings());
        let changes = ports.flat_map(|((port, old), new)| changes_between(&port.name, old, &new));
        let changes: Vec<String> = changes.take(MOST_NOTED_KEYS).collect();
        if !changes.is_empty() {
            self.list_unscheduled(changes.join(", "));
        }
    }

    fn list_unscheduled(&mut self, text: String) {
        let began = self.began.filter(|_| self.unscheduled_changes.len() < MOST_NOTED_CHANGES);
        self.unscheduled_changes.extend(began.map(|began| (began.elapsed().as_secs_f64(), text)));
    }

    fn start_schedule(&mut self) {
        self.coverage.restart_schedule();
        self.schedule = Some((Instant::now(), 0));
    }

    fn set_in(
        &mut self,
        mut document: Document,
        settings: &[(String, toml::Value)],
    ) -> Result<Vec<String>> {
        let model = document
            .change_all(settings)
            .and_then(|()| self.compiler.compile(&document))
            .map_err(invalid)?;
        let mut warnings: Vec<String> = model
            .warnings
            .iter()
            .filter(|warning| !self.model.warnings.contains(warning))
            .cloned()
            .collect();
        warnings.extend(self.apply(document, model).map_err(not_applied)?);
        Ok(warnings)
    }

    /// Reads the file again, and begins with that.
    pub fn reload(&mut self) -> Result<Vec<String>> {
        let document = self.first.load_again().map_err(invalid)?;
        self.begin_again(document)
    }

    /// Goes back to what the run began with, or last reloaded. It reads no file.
    pub fn restore(&mut self) -> Result<Vec<String>> {
        let before = self.settings();
        let warnings = self.begin_again(self.first.clone())?;
        self.note_unscheduled(&before);
        Ok(warnings)
    }

    /// Undoes every change so far, and starts the schedule afresh.
    fn begin_again(&mut self, document: Document) -> Result<Vec<String>> {
        let (model, live) = (
            self.compiler.check(&document).map_err(invalid)?,
            self.endpoints.without_ended(|_| true),
        );
        let (all, had_faults) =
            (std::mem::replace(&mut self.endpoints, live), !self.model.faults.is_empty());
        let notices = self
            .apply(document.clone(), model)
            .inspect_err(|_| self.endpoints = all)
            .map_err(not_applied)?;
        self.first = document;
        let healing = had_faults.then(Fault::heal);
        healing.iter().chain(&self.model.faults.clone()).for_each(|fault| self.note_fault(fault));
        self.start_schedule();
        Ok([self.model.warnings.clone(), notices].concat())
    }

    /// A gateway's device may come back, as PPP's does after each dial. Says whether one was missing.
    pub fn reattach_gateways(&mut self) -> bool {
        let (document, model) = (&self.document, &self.model);
        let is_gateway = |endpoint: &Endpoint| {
            model.router.ports.iter().any(|port| port.name == endpoint.port && port.auto.is_some())
        };
        if !self.endpoints.ended().any(is_gateway) {
            return false;
        }
        let (live, document, model) =
            (self.endpoints.without_ended(is_gateway), document.clone(), model.clone());
        let all = std::mem::replace(&mut self.endpoints, live);
        match self.apply(document, model) {
            Ok(_) => log::info!("the gateway's device is back"),
            Err(_) => self.endpoints = all,
        }
        true
    }

    /// Makes the scheduled changes that are due, and says when the next one is.
    pub fn follow_schedule(&mut self) -> Option<Instant> {
        loop {
            let (began, done) = self.schedule?;
            let change = self.model.changes.get(done)?.clone();
            let due = began + change.at.into();
            if due > Instant::now() {
                return Some(due);
            }
            self.schedule = Some((began, done + 1));
            let made = self.make_scheduled(&change.settings);
            self.coverage.note_scheduled(if made.is_ok() { &change.settings } else { &[] });
            match made {
                Ok(_) => log::info!("made change {} of the schedule", done + 1),
                Err(error) => {
                    log::error!("change {} of the schedule is refused: {error:#}", done + 1)
                }
            }
        }
    }

    fn make_scheduled(&mut self, settings: &Settings) -> Result<()> {
        let keys = Vec::from_iter(settings.iter().filter(|(key, _)| key != fault::KEY).cloned());
        if !keys.is_empty() {
            self.set_in(self.document.clone(), &keys)?;
        }
        let faults = Fault::among(settings).map_err(anyhow::Error::msg)?;
        faults.iter().try_for_each(|fault| self.make_fault(fault).map(drop))
    }

    pub fn port_names(&self) -> BTreeMap<PortId, String> {
        let names = self.model.router.ports.iter().map(|port| port.name.clone());
        self.ids.iter().copied().zip(names).collect()
    }

    /// A port keeps its id, and a new one gets the lowest that is free.
    fn ids_for(&self, model: &Model) -> Vec<PortId> {
        let names = self.port_names();
        let old: BTreeMap<&String, PortId> = names.iter().map(|(&id, name)| (name, id)).collect();
        let mut free = (0..).filter(|id| !names.contains_key(id));
        let ports = model.router.ports.iter();
        ports.filter_map(|port| old.get(&port.name).copied().or_else(|| free.next())).collect()
    }

    pub fn log_events(&self) {
        let name_of = |port| self.port_names().remove(&port).unwrap_or_default();
        self.workers.take_events().for_each(|event| event.log(name_of));
    }

    /// Makes the whole change or none of it. Returns what the user should know of its effect.
    fn apply(&mut self, document: Document, model: Model) -> Result<Vec<String>> {
        ensure!(model.control == self.model.control, "`[control]` can change only at a restart");
        ensure!(
            model.tuning == self.model.tuning,
            "`workers`, `cpus`, `busy_poll`, `io_uring` and `seed` can change only at a restart"
        );
        if !self.ids.is_empty() {
            self.observe_coverage()?;
        }
        let ids = self.ids_for(&model);
        let (endpoints, io) = self.endpoints.change_to(&model, &ids, &self.failure)?;
        let (mut params, devices) = (model.router.clone(), &endpoints.devices);
        for port in &mut params.ports {
            let Some(device) = devices.find(&port.name) else { continue };
            port.line.joins_segments = device.takes_gso;
            port.namespace = devices.iter().position(|other| other.is_beside(device));
        }
        let plan = Arc::new(Plan::new(params, ids.clone()));
        self.workers
            .prepare(&plan)
            .inspect_err(|_| self.endpoints.devices.restore_after(devices))?;
        self.endpoints.end_all_but(&endpoints);
        // A worker that is held up closes it before it commits.
        let close_gate = |port| drop(self.workers.ask_owner(port, move |it| it.close_gate(port)));
        let slowed = endpoints.follow(&model.router.ports, &close_gate);
        let easing = self.workers.commit(&plan, io);
        let refusal = endpoints.fit_tcp_buffers(&model.router.ports);
        (self.endpoints, self.ids, self.document, self.model) = (endpoints, ids, document, model);
        // The change stands. A worker that is held up takes the faults after it.
        let unfinished = self.apply_faults().err().map(|error| format!("the faults: {error:#}"));
        let names = self.port_names();
        let notice = |(port, time)| {
            let name = &names[&port];
            format!(
                "port.{name}.delay: it is eased in over {time}; with port.{name}.ease_delay=false it changes at once"
            )
        };
        Ok(easing.into_iter().map(notice).chain(slowed).chain(refusal).chain(unfinished).collect())
    }
}

fn invalid(error: anyhow::Error) -> Refusal {
    Code::InvalidSetting.because(error)
}

fn not_applied(error: anyhow::Error) -> Refusal {
    Code::NotApplied.because(error)
}
