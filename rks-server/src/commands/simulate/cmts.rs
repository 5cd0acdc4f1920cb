//! `rks simulate cmts`: a simulated policy server and CMTS.

use std::io::{Write, stdout};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use correlator::Period;
use simulator::cmts::{Cmts, Equipment, Failure};

use super::args::fraction;

#[derive(Args)]
pub(super) struct Options {
    /// The address and port to listen on for COPS
    #[arg(long, default_value = "127.0.0.1:3918", value_name = "ADDRESS")]
    listen: SocketAddr,
    /// The total bandwidth that gates may reserve in each direction, in kbit/s [default: no limit]
    #[arg(long, value_name = "KBPS")]
    capacity: Option<u32>,
    /// The fraction of the capacity, from 0 to 1, that is set aside for preferential calls
    #[arg(long, default_value = "0.1", value_parser = fraction, value_name = "FRACTION")]
    preferential: f64,
    /// The maximum number of classifiers in a gate
    #[arg(long, default_value = "4")]
    max_classifiers: usize,
    /// Refuse PDP-Config and Synch-Request, as older equipment does
    #[arg(long)]
    no_synchronization: bool,
    /// Accept only the legacy classifiers of the first edition of PacketCable Multimedia
    #[arg(long)]
    legacy_classifiers: bool,
    /// Simulate a CMTS without a policy server, so that no policy events are sent
    #[arg(long)]
    no_policy_server: bool,
    /// Replace each gate's BCID with a new BCID, as a policy server may do
    #[arg(long)]
    replace_bcid: bool,
    /// The RADIUS shared secret [default: sixteen zeros]
    #[arg(long, env = "RKS_SECRET", hide_env_values = true)]
    secret: Option<String>,
    #[command(flatten)]
    failures: Failures,
}

#[derive(Args)]
#[command(next_help_heading = "Failures")]
struct Failures {
    /// The fraction of gate commands, from 0 to 1, to refuse with "insufficient resources"
    #[arg(long, default_value = "0", value_parser = fraction, value_name = "FRACTION")]
    refuse: f64,
    /// The fraction of gate commands to neither execute nor answer
    #[arg(long, default_value = "0", value_parser = fraction, value_name = "FRACTION")]
    ignore: f64,
    /// The fraction of gate commands to answer after --delay
    #[arg(long, default_value = "0", value_parser = fraction, value_name = "FRACTION")]
    late: f64,
    /// The delay of the answers that --late selects
    #[arg(long, default_value = "3s")]
    delay: Period,
    /// Close the oldest gate at this interval, as if its modem had stopped responding
    #[arg(long, value_name = "LENGTH")]
    lose_every: Option<Period>,
    /// Simulate gates that carry no packets, so that their T3 timers expire
    #[arg(long)]
    idle: bool,
    /// The random seed that selects the commands that fail
    #[arg(long, default_value = "1")]
    seed: u64,
}

impl Options {
    pub fn run(self) -> Result<()> {
        let Failures { refuse, ignore, late, delay, lose_every, idle, seed } = self.failures;
        let mut equipment = Equipment::default();
        equipment.capacity_bps = self.capacity.map_or(u64::MAX, |kbps| u64::from(kbps) * 1000);
        equipment.preferential_share = self.preferential;
        equipment.max_classifiers = self.max_classifiers;
        equipment.synchronizes = !self.no_synchronization;
        equipment.has_policy_server = !self.no_policy_server;
        equipment.has_legacy_classifiers = self.legacy_classifiers;
        equipment.replaces_bcid = self.replace_bcid;
        equipment.secret = self.secret.map_or(equipment.secret, String::into_bytes);
        equipment.seed = seed;

        let cmts = Cmts::start(self.listen, equipment)
            .with_context(|| format!("cannot listen on {}", self.listen))?;
        cmts.fail_at_random(&[
            (Failure::Refuse(1), refuse),
            (Failure::Ignore, ignore),
            (Failure::Delay(delay.into()), late),
        ]);
        cmts.set_idle(idle);
        writeln!(
            stdout(),
            "A simulated policy server and CMTS is listening on {}",
            cmts.address()
        )?;
        loop {
            std::thread::sleep(
                lose_every.map_or(Duration::MAX, Duration::from).max(Duration::from_millis(10)),
            );
            cmts.gates().first().into_iter().for_each(|oldest| cmts.lose(oldest.id));
        }
    }
}
