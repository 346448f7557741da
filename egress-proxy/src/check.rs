//! `egress-proxy check HOST:PORT`.

use std::io::{self, Write};
use std::process::ExitCode;

use outrigger_service::Fatal;

use crate::policy::Pass;
use crate::settings::Settings;
use crate::target::Target;

pub fn run(settings: &Settings, target: &Target) -> Result<ExitCode, Fatal> {
    let policy = settings.policy();
    let mut out = io::stdout().lock();
    let pass = match policy.judge(target) {
        Ok(pass) => pass,
        Err(refusal) => {
            writeln!(out, "{target}: refused by rule {}: {refusal}", refusal.rule())?;
            return Ok(ExitCode::FAILURE);
        }
    };
    let (verdict, why) = match &pass {
        Pass::Unlisted => ("allowed", "ALLOW_HOSTS is empty and no rule refuses it".to_owned()),
        Pass::Listed(pattern) => ("allowed", format!("it matches {pattern} in ALLOW_HOSTS")),
        Pass::Reported(refusal) => ("allowed in report mode, but refused", refusal.to_string()),
    };
    writeln!(out, "{target}: {verdict} by rule {}: {why}", pass.rule())?;
    let rest = match (target.host.fixed_addresses(), policy.chained) {
        (Some(_), false) => "It is dialled directly.",
        (Some(_), true) => "It is reached through the upstream.",
        (None, false) => "It is dialled directly. Its addresses are judged then, after the lookup.",
        (None, true) => "The upstream resolves the name, so its addresses are never judged here.",
    };
    writeln!(out, "{rest}")?;
    Ok(ExitCode::SUCCESS)
}
