//! `knee top`.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use nix::sys::signal::Signal::{SIGHUP, SIGINT, SIGTERM};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use super::args::{self, SocketArg};
use crate::drivers::daemon::client;
use crate::net::router::stats::Listing;
use crate::net::units::Span;
use crate::results::text::dashboard::Dashboard;
use crate::sys::signals::Signals;

const LISTING: Listing = Listing::of(100);

#[derive(Args)]
pub struct Top {
    #[command(flatten)]
    daemon: SocketArg,
    /// The time between samples
    #[arg(short, long, value_name = "TIME", default_value = "250ms", value_parser = args::span)]
    interval: Span,
}

impl Top {
    pub fn execute(self) -> Result<()> {
        ensure!(
            io::stdout().is_terminal(),
            "`knee top` needs a terminal: `knee stats --watch` does not"
        );
        let dashboard = Dashboard::new(client::stats(&self.daemon.socket, LISTING)?);
        // Caught, so that the terminal is put back.
        let signals = Signals::block(&[SIGINT, SIGTERM, SIGHUP])?;
        let result = self.show(&mut ratatui::try_init()?, dashboard, &signals);
        ratatui::restore();
        result
    }

    fn show(
        &self,
        terminal: &mut DefaultTerminal,
        mut dashboard: Dashboard,
        signals: &Signals,
    ) -> Result<()> {
        let mut next_sample = Instant::now() + self.interval.into();
        while signals.wait(Some(Duration::ZERO))?.is_none() {
            terminal.draw(|frame| dashboard.draw(frame))?;
            if event::poll(next_sample.saturating_duration_since(Instant::now()))?
                && let Event::Key(key) = event::read()?
            {
                match key.code {
                    KeyCode::Char('q') | KeyCode::Esc => break,
                    KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => break,
                    KeyCode::Right | KeyCode::Tab => dashboard.select(1),
                    KeyCode::Left | KeyCode::BackTab => dashboard.select(-1),
                    _ => {}
                }
            }
            if Instant::now() >= next_sample {
                next_sample = Instant::now() + self.interval.into();
                dashboard.add(client::stats(&self.daemon.socket, LISTING)?);
            }
        }
        Ok(())
    }
}
