//! `rks simulate`. Without a subcommand, it simulates the elements of a telephone network. The
//! subcommands simulate the peers of the application manager.

mod args;
mod cmts;
mod ims;
mod rx;

use std::io::{Write, stdout};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand, ValueEnum};
use correlator::{Period, Time};
use em_codec::Edition;
use jiff::{SignedDuration, Timestamp};
use simulator::{Delivery, Fraud, Profile, Report, Traffic};

use self::args::{fraction, resolve};
use super::local::Local;
use super::output;
use crate::data_dir::Addresses;

#[derive(Subcommand)]
enum Peer {
    /// Request bandwidth for one call over Rx, and print the call's gates and BCID
    Rx(Box<rx::Options>),
    /// Simulate a P-CSCF that makes calls over Rx in real time
    Ims(ims::Options),
    /// Simulate a policy server and a CMTS until the command is stopped
    Cmts(cmts::Options),
}

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(super) struct Simulate {
    #[command(subcommand)]
    peer: Option<Peer>,
    /// The number of calls [default: 100, or no limit with --live]
    #[arg(long)]
    calls: Option<u64>,
    /// The number of calls that start per second of simulated time
    #[arg(long, default_value = "10")]
    rate: f64,
    /// Send ten minutes of past calls, and then continue in real time. Without this flag, all calls
    /// are in the past
    #[arg(long)]
    live: bool,
    /// The start time of the first call. The same --seed and --start produce identical events
    #[arg(long, value_name = "TIME")]
    start: Option<Time>,
    /// The seed for all random choices
    #[arg(long, default_value = "1")]
    seed: u64,
    /// The edition of the standard: ETSI TS 101 909-10 (2001) or PacketCable 1.5
    #[arg(long, default_value = "1.5")]
    edition: EditionName,
    /// A number to add to the Element_IDs, so that several simulators can send at the same time
    #[arg(long, default_value = "0", value_name = "NUMBER")]
    site: u8,
    /// Report telephone numbers as PacketCable 1.5 specifies: without a dialling prefix, with
    /// Intl_Code and Dial_Around_Code, and with a blank Charge_Number unless another party pays
    #[arg(long)]
    standard_numbers: bool,
    /// Let either party hang up, and give each element its own time zone and clock error
    #[arg(long)]
    varied_elements: bool,
    /// Simulate this kind of fraud
    #[arg(long, value_name = "KIND")]
    fraud: Option<FraudName>,
    /// Write the expected CDRs to this file, as one JSON object per line
    #[arg(long, value_name = "FILE", conflicts_with = "live")]
    expected: Option<PathBuf>,
    /// Write an event-message file for each element into this folder, instead of sending the events
    #[arg(long, value_name = "DIR", conflicts_with = "live")]
    files: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    sending: Sending,
    #[command(flatten)]
    local: Local,
}

#[derive(Clone, Copy, ValueEnum)]
enum EditionName {
    #[value(name = "2001")]
    Etsi2001,
    #[value(name = "1.5")]
    PacketCable15,
}

#[derive(Clone, Copy, ValueEnum)]
enum FraudName {
    /// One subscriber's line makes many long, simultaneous calls to a foreign number range
    RevenueShare,
    /// One foreign number rings many subscribers once, so that they call it back
    OneRing,
}

#[derive(Args)]
#[command(next_help_heading = "Sending")]
struct Sending {
    /// The RADIUS server to send to. Repeat the flag to add a secondary server [default: the local
    /// server]
    #[arg(long, value_name = "HOST:PORT")]
    server: Vec<String>,
    /// The RADIUS shared secret [default: sixteen zeros]
    #[arg(long, env = "RKS_SECRET", hide_env_values = true)]
    secret: Option<String>,
    /// The maximum number of events in one request
    #[arg(long, default_value = "1")]
    batch: std::num::NonZeroUsize,
    /// How long to wait for each acknowledgement
    #[arg(long, default_value = "1s")]
    timeout: Period,
    /// How many times to resend a request before failing over to the next server
    #[arg(long, default_value = "3")]
    retries: u32,
    /// The fraction of events, from 0 to 1, to withhold until the server sends a retransmit request
    #[arg(long, default_value = "0", value_parser = fraction, value_name = "FRACTION")]
    withhold: f64,
    /// The fraction of events to send twice
    #[arg(long, default_value = "0", value_parser = fraction, value_name = "FRACTION")]
    duplicate: f64,
    /// The fraction of events to send out of order
    #[arg(long, default_value = "0", value_parser = fraction, value_name = "FRACTION")]
    reorder: f64,
}

impl Simulate {
    pub fn run(self) -> Result<()> {
        match self.peer {
            Some(Peer::Rx(options)) => options.run(),
            Some(Peer::Ims(options)) => options.run(),
            Some(Peer::Cmts(options)) => options.run(),
            None => self.make_calls(),
        }
    }

    fn make_calls(&self) -> Result<()> {
        let profile = self.profile()?;
        if let Some(path) = &self.expected {
            write_expected(&profile, path)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        match &self.files {
            Some(folder) => self.write_files(profile, folder),
            None => self.send(profile),
        }
    }

    fn write_files(&self, profile: Profile, folder: &Path) -> Result<()> {
        let events = Traffic::new(profile).map(|emission| emission.event);
        let written =
            std::fs::create_dir_all(folder).and_then(|()| simulator::write_files(events, folder));
        let paths = written.with_context(|| format!("cannot write to {}", folder.display()))?;
        if self.json {
            return output::print_json(&serde_json::json!({"files": paths}));
        }
        Ok(paths.iter().try_for_each(|path| writeln!(stdout(), "{}", path.display()))?)
    }

    fn send(&self, profile: Profile) -> Result<()> {
        let delivery = self.sending.delivery(&self.local, self.seed)?;
        let (calls, started) = (profile.calls, Instant::now());
        let report = simulator::deliver(Traffic::new(profile), &delivery, |_| {})?;
        if self.json {
            return output::print_json(&report);
        }
        let Report { events, requests, retries, failovers, withheld, never_asked_for, .. } = report;
        let (mut out, seconds) = (stdout(), started.elapsed().as_secs_f64());
        writeln!(
            out,
            "Sent {calls} calls as {events} events in {requests} requests, in {seconds:.1} s."
        )?;
        if retries > 0 {
            writeln!(out, "There were {retries} retries and {failovers} failovers.")?;
        }
        if withheld > 0 {
            writeln!(
                out,
                "Of {withheld} withheld events, the server never requested {never_asked_for}."
            )?;
        }
        Ok(())
    }

    fn profile(&self) -> Result<Profile> {
        ensure!((0.001..=1e6).contains(&self.rate), "--rate must be from 0.001 to 1000000");
        let calls = self.calls.unwrap_or(if self.live { u64::MAX } else { 100 });
        let now = Timestamp::from_second(Timestamp::now().as_second())?;
        let mut profile = Profile::new(calls, now);
        (profile.seed, profile.calls_per_second, profile.site) = (self.seed, self.rate, self.site);
        profile.standard_numbers = self.standard_numbers;
        profile.varied_elements = self.varied_elements;
        profile.edition = match self.edition {
            EditionName::Etsi2001 => Edition::Etsi2001,
            EditionName::PacketCable15 => Edition::PacketCable15,
        };
        profile.fraud = self.fraud.map(|fraud| match fraud {
            FraudName::RevenueShare => Fraud::RevenueShare,
            FraudName::OneRing => Fraud::OneRing,
        });
        let past = if self.live { SignedDuration::from_mins(10) } else { profile.length() };
        profile.start = match self.start {
            Some(start) => start.timestamp(),
            None => now.checked_sub(past).context(
                "the first call would be too far in the past; lower --calls or raise --rate",
            )?,
        };
        Ok(profile)
    }
}

impl Sending {
    fn delivery(&self, local: &Local, seed: u64) -> Result<Delivery> {
        let mut servers =
            self.server.iter().map(|server| resolve(server, 1813)).collect::<Result<Vec<_>>>()?;
        if servers.is_empty() {
            let data_dir = local.data_dir()?;
            let first =
                data_dir.addresses()?.and_then(|addresses| addresses.radius.first().copied());
            let folder = data_dir.path().display();
            let missing = || {
                format!("no server is running from {folder}: start `rks serve`, or use --server")
            };
            servers.push(Addresses::reachable(first.with_context(missing)?));
        }
        ensure!(
            servers.iter().all(|server| server.is_ipv4() == servers[0].is_ipv4()),
            "the --server addresses must be all IPv4 or all IPv6"
        );
        let mut delivery = Delivery::to(servers);
        delivery.secret = self.secret.clone().map_or(delivery.secret, String::into_bytes);
        delivery.seed = seed;
        delivery.batch = self.batch.get();
        delivery.timeout = Duration::from(self.timeout);
        delivery.retries = self.retries;
        delivery.withhold = self.withhold;
        delivery.duplicate = self.duplicate;
        delivery.reorder = self.reorder;
        Ok(delivery)
    }
}

fn write_expected(profile: &Profile, path: &Path) -> Result<()> {
    let mut file = std::io::BufWriter::new(std::fs::File::create(path)?);
    Traffic::expected(profile)
        .try_for_each(|record| writeln!(file, "{}", serde_json::json!(record)))?;
    Ok(file.flush()?)
}
