//! A point-in-time restore from a base backup and a WAL archive, to before calls that were billed.

use std::cell::OnceCell;
use std::io::Write;

use nix::sys::signal::Signal;

use crate::billing::bill_through_a_restore;
use crate::folder::Folder;
use crate::from_manual;
use crate::harness::{free_port, output, psql_command, run, wait_for};

#[test]
fn billing_is_right_after_a_point_in_time_restore() {
    let (folder, port) = (Folder::new(), free_port().to_string());
    let url = format!("postgres://rks@127.0.0.1:{port}/postgres");
    let sql = |statement: &str| {
        let printed = output(psql_command(&url).args(["-c", statement])).stdout;
        String::from_utf8(printed).unwrap().trim().to_owned()
    };
    let start = |cluster: &str, settings: &str| {
        let file = folder.path(&format!("{cluster}/postgresql.conf"));
        let mut file = std::fs::File::options().append(true).open(file).unwrap();
        file.write_all(settings.replace("/srv/wal", &folder.path("wal")).as_bytes()).unwrap();
        let mut postgres = folder.command("postgres");
        postgres.args(["-D", cluster, "-h", "127.0.0.1", "-k", "", "-p", &port]);
        let server = folder.start(cluster, &mut postgres, Signal::SIGQUIT);
        wait_for("a primary", || sql("SELECT pg_is_in_recovery()") == "f");
        server
    };
    run(folder.command("mkdir").arg("wal"));
    run(folder.command("initdb").args("-U rks -A trust -E UTF8 -N first".split(' ')));
    let first = start("first", from_manual("archive_command"));
    // The backup precedes the first event, so that every restored event comes from the WAL archive.
    run(folder.command("pg_basebackup").args(["-c", "fast", "-D", "backup", "-d", &url]));

    let (moment, second) = (OnceCell::new(), OnceCell::new());
    let database = format!("[database]\nurl = '{url}'\n");
    let restore = || {
        let segment = sql("SELECT pg_walfile_name(pg_switch_wal())");
        wait_for("the WAL archive", || {
            sql("SELECT last_archived_wal FROM pg_stat_archiver").get(..24) >= Some(&segment)
        });
        drop(first);
        run(folder.command("touch").arg("backup/recovery.signal"));
        let moment: &String = moment.get().unwrap();
        let settings = from_manual("restore_command").replace("2026-07-01 12:00:00+00", moment);
        second.get_or_init(|| start("backup", &settings));
        assert_eq!(sql(from_manual("FROM batches")), "files|1");
        database.clone()
    };
    bill_through_a_restore(&database, || moment.set(sql("SELECT now()")).unwrap(), restore);
}
