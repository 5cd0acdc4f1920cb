//! `rks check`: validates the configuration and the rules, or checks the database's settings.

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use config::Config;
use correlator::Rules;
use serde_json::json;
use store::{Finding, Level, Store, embedded};

use super::output;
use crate::data_dir::DataDir;

#[derive(Args)]
pub(super) struct Check {
    /// The configuration file. The same as --config
    file: Option<PathBuf>,
    /// The configuration file
    #[arg(long, short, env = "RKS_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check this rules file instead of the file in correlation.rules
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    /// Print the built-in rules, as a starting point for a rules file
    #[arg(long)]
    print_rules: bool,
    /// Connect to the database as the server would, and report unsafe or slow settings
    #[arg(long, conflicts_with_all = ["rules", "print_rules"])]
    database: bool,
    /// With --database: the data directory of the embedded database
    #[arg(long, env = "RKS_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Check {
    pub fn run(self) -> Result<()> {
        if self.print_rules {
            return Ok(stdout().write_all(Rules::BUILTIN.as_bytes())?);
        }
        let path = self.file.or(self.config);
        let mut config = Config::load(path.as_deref())?;
        if self.database {
            return check_database(config, self.data_dir, self.json);
        }
        if let Some(path) = &self.rules {
            config.settings.rules =
                Rules::parse(&config::read_text(path)?).map_err(config::in_file(path))?;
        }
        let (rules, warnings) = (&config.settings.rules, config.settings.warnings());
        let timers = rules.timers();
        let databases: Vec<_> = config.databases.iter().map(store::address).collect();
        let mut summary = json!({
            "database": if databases.is_empty() { json!("embedded") } else { json!(databases) },
            "radius": config.radius_listen,
            "http": config.http.listen,
            "ftp": config.settings.ftp.as_ref().map(|ftp| ftp.listen),
            "ftp_users": config.settings.ftp_users.iter().map(|user| &user.name).collect::<Vec<_>>(),
            "diameter": config.settings.pam.as_ref().map(|pam| pam.listen),
            "policy_servers": (config.settings.pam.iter().flat_map(|pam| &pam.policy_servers)).map(|server| server.address).collect::<Vec<_>>(),
            "keep_events": config.settings.retention.events().map(|period| period.to_string()),
            "keep_cdrs": config.settings.retention.cdrs().map(|period| period.to_string()),
            "elements": config.settings.elements.listed(),
            "exports": config.settings.exports.iter().map(|profile| &profile.name).collect::<Vec<_>>(),
            "fraud_rules": config.settings.fraud.watch.rules().iter().map(|rule| rule.name()).collect::<Vec<_>>(),
            "numbering": Some(config.settings.numbering.summary()).filter(|plans| !plans.is_empty()),
            "rules_version": rules.version(),
            "extra_fields": rules.field_names().collect::<Vec<_>>(),
            "settle": timers.settle.to_string(),
            "incomplete_after": timers.incomplete_after.to_string(),
            "unanswered_after": timers.unanswered_after.to_string(),
            "answered_after": timers.answered_after.to_string(),
            "gap_after": timers.gap_after.to_string(),
            "max_duration": timers.max_duration.to_string(),
        });
        if self.json {
            summary["warnings"] = json!(warnings);
            return output::print_json(&summary);
        }
        let mut out = output::table();
        match self.rules.or(path) {
            Some(path) => writeln!(out, "{} is valid.", path.display())?,
            None => writeln!(out, "No configuration file was given. These are the defaults.")?,
        }
        for (key, value) in summary
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(_, value)| !value.is_null() && **value != json!([]))
        {
            writeln!(out, "  {key}\t{}", output::text(value))?;
        }
        warnings.iter().try_for_each(|warning| writeln!(out, "Warning: {warning}."))?;
        Ok(out.flush()?)
    }
}

fn check_database(config: Config, data_dir: Option<PathBuf>, json: bool) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let findings = runtime.block_on(async {
        if !config.databases.is_empty() {
            return anyhow::Ok(store::checks::all(&Store::attach(&config.databases)?, None).await);
        }
        let data_dir = DataDir::new(data_dir.or(config.data_dir.clone()))?;
        let (options, _socket_folder) = embedded::attach(data_dir.path())?;
        Ok(store::checks::all(&Store::attach(&[options])?, Some(data_dir.path())).await)
    })?;
    let failed = findings.iter().filter(|finding| finding.level == Level::Unsafe);
    let failed: Vec<_> = failed.map(|finding| finding.check).collect();
    let warnings = config.settings.url_warnings;
    let printed = if json {
        let report = json!({"safe": failed.is_empty(), "checks": findings, "warnings": warnings});
        output::print_json(&report)
    } else {
        print_findings(&findings, &warnings)
    };
    // A failed check takes precedence over a write error, because a closed pipe exits with 0.
    ensure!(failed.is_empty(), "the database failed these checks: {}", failed.join(", "));
    printed
}

fn print_findings(findings: &[Finding], warnings: &[String]) -> Result<()> {
    let mut out = output::table();
    for finding in findings {
        let [level, detail] = [json!(finding.level), json!(finding.detail)];
        writeln!(out, "{}\t{}\t{}", output::text(&level), finding.check, output::text(&detail))?;
        finding.remedy.iter().try_for_each(|remedy| writeln!(out, "\t\tRemedy: {remedy}"))?;
    }
    warnings.iter().try_for_each(|warning| writeln!(out, "Warning: {warning}."))?;
    Ok(out.flush()?)
}
