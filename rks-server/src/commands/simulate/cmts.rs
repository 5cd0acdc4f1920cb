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
    /// Where to listen for COPS
    #[arg(long, default_value = "127.0.0.1:3918", value_name = "ADDRESS")]
    listen: SocketAddr,
    /// What all gates may reserve in each direction [default: no limit]
    #[arg(long, value_name = "KBPS")]
    capacity: Option<u32>,
    /// The share of that, from 0 to 1, which is kept for preferential calls
    #[arg(long, default_value = "0.1", value_parser = fraction, value_name = "SHARE")]
    preferential: f64,
    /// The most classifiers in a gate
    #[arg(long, default_value = "4")]
    max_classifiers: usize,
    /// Refuse PDP-Config and Synch-Request, as older equipment does
    #[arg(long)]
    no_synchronization: bool,
    /// Take only the first edition's classifiers
    #[arg(long)]
    legacy_classifiers: bool,
    /// Send no policy events, as a CMTS with no policy server would
    #[arg(long)]
    no_policy_server: bool,
    /// Give each gate a BCID of its own, as a policy server may
    #[arg(long)]
    replace_bcid: bool,
    /// The RADIUS secret [default: sixteen zeros]
    #[arg(long, env = "RKS_SECRET", hide_env_values = true)]
    secret: Option<String>,
    #[command(flatten)]
    failures: Failures,
}

#[derive(Args)]
#[command(next_help_heading = "Failures")]
struct Failures {
    /// The share of commands to refuse, for want of resources
    #[arg(long, default_value = "0", value_parser = fraction, value_name = "SHARE")]
    refuse: f64,
    /// The share to leave undone and unanswered
    #[arg(long, default_value = "0", value_parser = fraction, value_name = "SHARE")]
    ignore: f64,
    /// The share to answer late
    #[arg(long, default_value = "0", value_parser = fraction, value_name = "SHARE")]
    late: f64,
    /// How late
    #[arg(long, default_value = "3s")]
    delay: Period,
    /// Close one gate this often, as if its modem had gone silent
    #[arg(long, value_name = "LENGTH")]
    lose_every: Option<Period>,
    /// Pass no packets, so that T3 runs out
    #[arg(long)]
    idle: bool,
    /// Decides which commands fail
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
