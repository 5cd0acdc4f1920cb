//! Helpers that several test files share.

pub mod database;
pub mod ftp;
pub mod import;
pub mod journal;
pub mod markdown;
pub mod records;

use std::path::{Path, PathBuf};

use em_codec::EventMessage;
use simulator::{Delivery, Profile, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, calls};
use crate::harness::{Rks, run};
use crate::notation::Network;

/// Starts a server that holds the records of `count` simulated calls.
pub fn with_calls(config: &str, count: u64) -> Rks {
    let rks = Rks::start(&format!("{SHORT_TIMERS}{config}"));
    let mut delivery = Delivery::to(vec![rks.radius]);
    (delivery.batch, delivery.retries) = (16, 60);
    deliver(Traffic::new(calls(count)), &delivery, |_| {}).unwrap();
    rks.drain();
    rks
}

/// Writes the calls as one event-message file for each element.
pub fn files_of(profile: &Profile, folder: &Path) -> Vec<PathBuf> {
    std::fs::create_dir_all(folder).unwrap();
    simulator::write_files(Traffic::new(profile.clone()).map(|emission| emission.event), folder)
        .unwrap()
}

pub fn new_token(rks: &Rks, name: &str, role: &str) -> String {
    run(&mut rks.command(&["token", "create", name, "--role", role])).trim().to_owned()
}

/// The fraud rules of the sample configuration.
pub fn sample_rules() -> &'static str {
    let sample = include_str!("../../../deploy/rks.toml");
    &sample[sample.find("[[fraud.rule]]").unwrap()..]
}

/// The start and answer of a call that stays up.
pub fn answered(network: &mut Network, name: &str, time: &str, called: &str) -> Vec<EventMessage> {
    network.events(&format!(
        "{name} {time} cms signaling_start side=originating calling=2015550101 called={called}
         {name} {time} cms call_answer charge=2015550101"
    ))
}

/// The events of an outgoing call. The originating half is called `name`, and the terminating half
/// is `name` followed by T.
pub fn outgoing(network: &mut Network, name: &str, trunk: &str) -> [Vec<EventMessage>; 2] {
    let numbers = "calling=2015550101 called=3125550199";
    [
        format!(
            "{name} 12:00:00.000 cms signaling_start side=originating {numbers}
             {name} 12:00:05.050 cms call_answer charge=2015550101 related={name}T
             {name} 12:01:05.050 cms call_disconnect cause=16
             {name} 12:01:05.250 cms signaling_stop cause=16 related={name}T"
        ),
        format!(
            "{name}T 12:00:00.100 mgc signaling_start side=terminating {numbers} trunk={trunk} carrier=0288
             {name}T 12:00:00.200 mgc interconnect_start trunk={trunk} carrier=0288
             {name}T 12:00:05.000 mgc call_answer charge=2015550101 related={name}
             {name}T 12:01:05.100 mgc call_disconnect cause=16
             {name}T 12:01:05.150 mgc interconnect_stop trunk={trunk}
             {name}T 12:01:05.200 mgc signaling_stop cause=16 related={name}"
        ),
    ]
    .map(|rows| network.events(&rows))
}

/// Moves all that is stored back to the days after the simulated calls, in place of a long wait.
pub fn age(rks: &Rks) {
    rks.sql(
        "LOCK journal_blocks; SELECT add_partition('journal_blocks', '2026-07-01', 1), add_partition('journal', '2026-07-01', 1);
         UPDATE journal_blocks SET day = '2026-07-01'; UPDATE journal SET day = '2026-07-01'",
    );
    rks.sql(
        "SELECT add_partition('journal', '2026-07-01', 1);
         UPDATE journal SET day = '2026-07-01'; UPDATE cdr_weeks SET written = '2026-06-29'",
    );
}
