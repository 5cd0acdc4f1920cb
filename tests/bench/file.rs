//! Uploads one large file over FTP while RADIUS traffic continues.

use std::process::Command;
use std::time::Instant;

use em_codec::ElementType;
use simulator::load::{self, Pace, Requests};
use simulator::{Profile, Traffic};

use crate::harness::{Postgres, Rks, peak_memory_mb, run as run_program};
use crate::summary::percentile;

const FILE_BYTES: f64 = 1e9;
const RADIUS_PER_S: f64 = 2000.0;

pub fn run(postgres: &Postgres, scale: f64) {
    let ftp = "[ftp]\nlisten = \"127.0.0.1:0\"\n[[ftp.user]]\nname = \"cms\"\npassword = \"bench\"";
    let rks = Rks::start(&format!("{}{ftp}", postgres.config()));
    // A file from one CMS, with enough calls to reach the size.
    let mut profile = Profile::new(u64::MAX, "2026-01-01T00:00:00Z".parse().unwrap());
    profile.calls_per_second = 100.0;
    let (mut size, mut events) = (0.0, 0);
    let of_cms = Traffic::new(profile)
        .map(|emission| emission.event)
        .filter(|event| event.header.element_type == ElementType::CMS);
    let enough = of_cms.take_while(|event| {
        let has_room = size < FILE_BYTES * scale;
        (size, events) = (size + (82 + event.size()) as f64, events + u64::from(has_room));
        has_room
    });
    let file = simulator::write_files(enough, rks.folder.path()).unwrap().remove(0);
    run_program(Command::new("sync").arg(&file));

    let mut background =
        Profile::new((1000.0 * scale) as u64, "2026-07-01T12:00:00Z".parse().unwrap());
    (background.seed, background.first_sequence) = (2, 1 << 31);
    let background = Requests::new(Traffic::new(background).map(|emission| emission.event), 1);
    let mut pace = Pace::window(512);
    pace.per_second = RADIUS_PER_S;
    let server = rks.radius;
    let radius = std::thread::spawn(move || load::run(&background, server, pace).unwrap());

    let started = Instant::now();
    let url = format!("ftp://{}/", rks.addresses["ftp"].as_str().unwrap());
    run_program(
        Command::new("curl")
            .args(["-sS", "--noproxy", "*", "-u", "cms:bench", &url, "-T"])
            .arg(&file),
    );
    let seconds = started.elapsed().as_secs_f64();
    let logged = &rks.get("/v1/files")["items"][0];
    assert_eq!((&logged["outcome"], &logged["events"]), (&"stored".into(), &events.into()));
    let radius = radius.join().unwrap();

    println!(
        "A file of {:.2} GB and {events} events over FTP, with the correlator running\n",
        file.metadata().unwrap().len() as f64 / 1e9
    );
    println!("{:<56}{:>12.0}", "Events journalled a second", events as f64 / seconds);
    println!("{:<56}{:>12.0}", "Peak memory, MB", peak_memory_mb(rks.process.as_ref().unwrap()));
    let name = format!("RADIUS beside it at {RADIUS_PER_S} packets a second, p99, ms");
    println!("{name:<56}{:>12.2}", percentile(radius.timings.iter().map(|(_, took)| *took), 99));
}
