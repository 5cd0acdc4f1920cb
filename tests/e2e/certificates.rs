//! `rks` as a TLS client of PostgreSQL, another `rks`, an FTP server and a webhook receiver.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::audit::SHORT_TIMERS;
use crate::harness::{Background, Postgres, Rks, free_port, run, run_failing, tool, wait_for};
use crate::notation::Network;
use crate::support::database::{assert_finding, check, config, reconfigure, refusal};
use crate::wire::Wire;

/// The command in most guides, including PostgreSQL's. OpenSSL marks the result as a CA
/// certificate.
const SELF_SIGNED: &str =
    "openssl req -new -x509 -days 2 -nodes -keyout server.key -out server.crt -subj /CN=127.0.0.1";

/// A CA, and a certificate that the CA signs with no extensions, as in PostgreSQL's manual. Before
/// OpenSSL 3.2, such a certificate is X.509 version 1.
const SIGNED: &str = "
    openssl req -new -x509 -days 2 -nodes -keyout root.key -out root.crt -subj /CN=root
    openssl req -new -nodes -keyout server.key -out server.csr -subj /CN=127.0.0.1
    openssl x509 -req -in server.csr -days 2 -CA root.crt -CAkey root.key -CAcreateserial -out server.crt";

fn shell(folder: &Path, script: &str) -> String {
    run(Command::new("sh").args(["-ec", script]).current_dir(folder))
}

/// The command that an error recommends.
#[track_caller]
fn suggested_command(error: &str) -> &str {
    error.split('`').nth(1).unwrap_or_else(|| panic!("no command in: {error}"))
}

/// Installs the certificate that `script` makes in the server, and returns the certificate's
/// folder.
fn serve_tls(postgres: &Postgres, script: &str) -> PathBuf {
    let folder = PathBuf::from(postgres.sql("postgres", "SHOW data_directory"));
    shell(&folder, &format!("{script}\nchmod 600 server.key"));
    for name in ["server.key", "server.crt"] {
        let owner = folder.metadata().unwrap().uid();
        std::os::unix::fs::chown(folder.join(name), Some(owner), None).unwrap();
    }
    reconfigure(postgres, &["ssl = on"]);
    folder
}

#[test]
fn a_database_certificate_that_cannot_be_verified_is_refused_with_a_command_that_fixes_it() {
    let postgres = Postgres::start(&[]);
    let url = |query: &str| format!("{}?{query}", postgres.url("postgres"));
    for query in ["sslmode=require", "ssl=true"] {
        assert!(refusal(&url(query)).contains("ssl = on"));
    }

    let folder = serve_tls(&postgres, SELF_SIGNED);
    for query in ["", "sslmode=require"] {
        assert_finding(&check(&url(query))["tls"], "ok", "encrypted, but the server is not");
    }
    let with_root = |mode: &str, root: &str| {
        url(&format!("sslmode={mode}&sslrootcert={}", folder.join(root).display()))
    };
    let error = refusal(&with_root("verify-full", "server.crt"));
    assert!(error.contains("CaUsedAsEndEntity") && !error.contains("waiting up to"), "{error}");

    serve_tls(&postgres, &format!("mv server.crt wrong.crt\n{}", suggested_command(&error)));
    let verified = with_root("verify-full", "server.crt");
    assert_finding(&check(&verified)["tls"], "ok", "the server is verified");
    assert_eq!(Rks::start(&config(&verified)).get("/v1/feed")["next"], 0);

    assert_finding(&check(&with_root("require", "server.crt"))["tls"], "ok", "name is not");
    assert!(refusal(&with_root("require", "wrong.crt")).contains("UnknownIssuer"));
    assert!(refusal(&url("sslrootcert=system")).contains("UnknownIssuer"));
}

#[test]
fn prefer_and_allow_try_the_other_way_as_libpq_does() {
    let postgres = Postgres::start(&[]);
    let url = |mode: &str| format!("{}?sslmode={mode}", postgres.url("postgres"));
    let folder = serve_tls(&postgres, SIGNED);
    let is_version_1 = shell(&folder, "openssl x509 -in server.crt -text").contains("Version: 1");
    let rks = Rks::start(&config(&postgres.url("postgres")));
    assert_eq!(rks.get("/v1/feed")["next"], 0);
    let warnings = rks.log().matches("the connection is not encrypted, because").count();
    assert_eq!(warnings, usize::from(is_version_1), "{}", rks.log());
    if is_version_1 {
        assert_finding(&check(&url("prefer"))["tls"], "warning", "UnsupportedCertVersion");
        assert_eq!(suggested_command(&refusal(&url("require"))), suggested_command(&rks.log()));
    }

    for (admitted, mode, words) in
        [("hostssl", "allow", "encrypted, but"), ("hostnossl", "prefer", "not encrypted")]
    {
        let rule = format!("echo '{admitted} all all 127.0.0.1/32 trust' >pg_hba.conf");
        serve_tls(&postgres, &format!("{SELF_SIGNED}\n{rule}"));
        assert_finding(&check(&url(mode))["tls"], "ok", words);
    }
}

#[test]
fn a_command_trusts_the_self_signed_certificate_that_it_is_given_and_no_other() {
    let mut rks = Rks::prepare(
        "[http]\nlisten = '127.0.0.1:0'\ntls_certificate = 'server.crt'\ntls_key = 'server.key'",
    );
    let folder = rks.folder.path().to_owned();
    shell(&folder, &format!("{SELF_SIGNED}\nmv server.crt wrong.crt\n{SELF_SIGNED}"));
    rks.resume();
    let ask = |file: &str| rks.command(&["cdrs", "--url", &rks.url, "--ca-file", file]);
    run(&mut ask("server.crt"));
    let error = run_failing(&mut ask("wrong.crt"));

    let library = "$(ls /usr/lib/*/faketime/libfaketimeMT.so.1)";
    for (script, words) in [
        (format!("{SELF_SIGNED} -addext subjectAltName=DNS:other.invalid"), "not valid for name"),
        (format!("LD_PRELOAD={library} FAKETIME=-9d {SELF_SIGNED}"), "expired"),
    ] {
        shell(&folder, &script);
        rks.reload();
        let error = run_failing(&mut ask("server.crt"));
        assert!(error.contains(words), "{error}");
    }
    shell(&folder, suggested_command(&error));
    rks.reload();
    run(&mut ask("server.crt"));
}

#[test]
fn an_export_trusts_the_self_signed_certificate_that_it_is_given() {
    let port = free_port();
    let mut rks = Rks::prepare(&format!(
        "{SHORT_TIMERS}[[export]]\nname = 'push'\n\
         ftp = {{ url = 'ftps://127.0.0.1:{port}', user = 'rks', password = 'right', ca_file = 'cert.pem' }}"
    ));
    shell(
        rks.folder.path(),
        &format!("{SELF_SIGNED}\nmv server.crt cert.pem\nmv server.key key.pem"),
    );
    let mut python = tool("python");
    python.args(["-c", include_str!("ftp_server.py"), &port.to_string(), "tls"]);
    let _server = Background::start(python.current_dir(&rks.folder).stdout(Stdio::null()));
    wait_for("the FTP server", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    rks.resume();
    Wire::to(&rks).send(&Network::modern().call("A"));
    rks.drain();
    run(&mut rks.command(&["export", "push"]));
    assert!(rks.path("push-00000001.csv").exists());
}

#[test]
fn the_webhook_trusts_a_certificate_from_the_command_in_the_manual() {
    // The server's own HTTPS port stands in for the receiver, so any status proves the handshake.
    let port = free_port();
    let mut rks = Rks::prepare(&format!(
        "[http]\nlisten = '127.0.0.1:{port}'\ntls_certificate = 'server.crt'\ntls_key = 'server.key'\n\
         [[fraud.rule]]\nname = 'any'\nmetric = 'total_calls'\ncritical = 1\n\
         [fraud.webhook]\nurl = 'https://127.0.0.1:{port}/hook'\nsecret = 's'\nca_file = 'server.crt'"
    ));
    let mut blocks = include_str!("../../docs/operators/database.md").split("```");
    let script = blocks.find_map(|block| block.strip_prefix("sh\nopenssl")).unwrap();
    let script = format!("openssl{}", script.replace("DNS:db.example.net", "IP:127.0.0.1"));
    shell(rks.folder.path(), &script);
    rks.resume();
    let (wire, call) = (Wire::to(&rks), Network::modern().call("A"));
    wait_for("the receiver's answer", || {
        wire.post(&wire.request(&call));
        rks.log().contains("it answered 4")
    });
}
