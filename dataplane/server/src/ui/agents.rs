//! What agents are collecting. Each checks in with whichever member it pushes to, which remembers that for a while,
//! in memory; the Scraping page gathers it from all members.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::extract::Request;
use axum::response::IntoResponse;
use futures::future::join_all;
use http::{StatusCode, header};
use logboom_model::agent::{CHECK_IN_INTERVAL, CheckIn, MAX_CHECK_IN_SIZE};
use logboom_model::{ByteSize, Error, Result, TenantId};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::proxy;
use crate::access::Permit;
use crate::failure::Reply;
use crate::json::Json;
use crate::node::Shared;
use crate::upload::Upload;

pub const LOCAL_PATH: &str = "/ui/api/v1/scraping/self";

/// An agent that has missed this many check-ins is shown as silent.
const MISSED_WHEN_SILENT: u32 = 3;

const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);

/// All that a member remembers must fit in one answer to another, with the fields that it adds to each.
const MAX_BYTES: usize = proxy::MAX_ANSWER_SIZE.0 as usize / 4 * 3;
const MAX_TENANT_BYTES: usize = MAX_BYTES / 2;
const BYTES_ADDED: usize = 512;

const GATHER_WAIT: Duration = Duration::from_secs(2);

/// One life of one agent. The caller is part of it, so that no token can overwrite what another has reported.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    tenant: TenantId,
    caller: String,
    life: String,
}

/// The last check-in of each agent, as JSON, and when it came.
#[derive(Default)]
pub struct Register(Mutex<BTreeMap<Key, (Instant, String)>>);

impl Register {
    fn note(&self, key: Key, json: String, now: Instant) -> Result<()> {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        known.remove(&key);
        // Silent agents make room for those that report.
        for kept_for in [FORGOTTEN_AFTER, CHECK_IN_INTERVAL * MISSED_WHEN_SILENT] {
            known.retain(|_, (heard, _)| now - *heard < kept_for);
            let fits = |limit, counts: &dyn Fn(&Key) -> bool| {
                let others = known.iter().filter(|(key, _)| counts(key)).map(|(_, (_, json))| json);
                others.chain([&json]).map(|json| json.len() + BYTES_ADDED).sum::<usize>() <= limit
            };
            if fits(MAX_BYTES, &|_| true) && fits(MAX_TENANT_BYTES, &|other| other.tenant == key.tenant) {
                known.insert(key, (now, json));
                return Ok(());
            }
        }
        let [all, one] = [MAX_BYTES, MAX_TENANT_BYTES].map(|bytes| ByteSize(bytes as u64));
        Err(Error::busy(format!("a node keeps {all} of agents' reports, and {one} of one tenant's")))
    }

    /// An array of [`Agent`].
    fn list(&self, now: Instant) -> Vec<u8> {
        let (known, mut out) = (self.0.lock().unwrap_or_else(PoisonError::into_inner), Vec::new());
        let recent = known.iter().filter(|(_, (heard, _))| now - *heard < FORGOTTEN_AFTER);
        out.raw("[").each(recent, |out, (key, (heard, json))| {
            let age = now - *heard;
            let (seconds, silent) = (age.as_secs_f64(), age > CHECK_IN_INTERVAL * MISSED_WHEN_SILENT);
            out.raw(r#"{"tenant":"#).string(key.tenant.as_str());
            out.raw(&format!(r#","ageSeconds":{seconds:.3},"silent":{silent},"report":"#)).raw(json).raw("}");
        });
        out.raw("]");
        out
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Agent {
    tenant: String,
    age_seconds: f64,
    silent: bool,
    report: CheckIn,
}

pub async fn check_in(node: Shared, permit: Permit, request: Request) -> Reply<StatusCode> {
    let upload = Upload::new(request.into_body());
    let mut memory = node.receiving.reservation(node.member()?.settings().limits.max_push_memory);
    let body = upload.receive(MAX_CHECK_IN_SIZE, &mut memory).await?;
    let report: CheckIn =
        serde_json::from_slice(&body).map_err(|error| Error::invalid(format!("not an agent's report: {error}")))?;
    let json = serde_json::to_string(&report).expect("its keys are text");
    let key = Key { tenant: permit.tenant, caller: permit.caller.name, life: report.life };
    node.ui.agents.note(key, json, Instant::now())?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn local(node: Shared) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/json")], node.ui.agents.list(Instant::now()))
}

pub async fn all(node: Shared, permit: Permit) -> Reply {
    let member = node.member()?;
    let topology = member.topology();
    let names = topology.members.iter().map(|member| &member.name);
    let asked = names.map(|name| proxy::fetch::<Vec<Agent>>(member, &permit.caller, name, LOCAL_PATH, GATHER_WAIT));
    let (mut agents, mut missing) = (Vec::new(), Vec::new());
    for answer in join_all(asked).await {
        match answer {
            Ok(heard) => agents.extend(heard),
            Err(error) => missing.push(error.message),
        }
    }
    Ok(crate::json::answer(&json!({"agents": latest(agents), "missing": missing})))
}

/// The last word of each life, by name. A silent life is left out if another of its name was heard later.
fn latest(mut agents: Vec<Agent>) -> Vec<Agent> {
    agents.sort_by(|a, b| a.age_seconds.total_cmp(&b.age_seconds));
    let mut named: BTreeMap<_, Vec<Agent>> = BTreeMap::new();
    for agent in agents {
        let lives = named.entry((agent.report.status.member.clone(), agent.tenant.clone())).or_default();
        if lives.iter().all(|known| !agent.silent && known.report.life != agent.report.life) {
            lives.push(agent);
        }
    }
    named.values_mut().for_each(|lives| lives.sort_by(|a, b| a.report.life.cmp(&b.report.life)));
    named.into_values().flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(tenant: &str, life: &str) -> Key {
        Key { tenant: tenant.parse().unwrap(), caller: String::new(), life: life.into() }
    }

    fn report(name: &str, life: &str) -> String {
        json!({"life": life, "status": {"member": name}}).to_string()
    }

    #[test]
    fn an_agent_falls_silent_then_is_forgotten_and_a_new_life_takes_its_place() {
        let (register, start) = (Register::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        let shown = |seconds| {
            let listed = || serde_json::from_slice::<Vec<Agent>>(&register.list(at(seconds))).unwrap();
            // As if two members had heard each.
            let agents = latest(listed().into_iter().chain(listed()).collect());
            Vec::from_iter(agents.iter().map(|it| format!("{}{}", it.report.life, if it.silent { "?" } else { "" })))
        };
        for (name, life) in [("a", "a1"), ("b", "b1")] {
            register.note(key("t", life), report(name, life), at(0)).unwrap();
        }
        assert_eq!(shown(1), ["a1", "b1"]);
        register.note(key("t", "a2"), report("a", "a2"), at(40)).unwrap();
        assert_eq!([shown(41), shown(620), shown(700)], [&["a2", "b1?"][..], &["a2?"], &[]]);
    }

    #[test]
    fn a_tenant_cannot_fill_the_register_and_the_silent_make_room() {
        let (register, start) = (Register::default(), Instant::now());
        let note = |tenant, life, seconds| {
            let half = "x".repeat(MAX_TENANT_BYTES - BYTES_ADDED);
            register.note(key(tenant, life), half, start + Duration::from_secs(seconds)).is_ok()
        };
        let tries = [("a", "1", 0), ("a", "1", 1), ("a", "2", 2), ("b", "1", 3), ("c", "1", 4), ("c", "1", 60)];
        assert_eq!(tries.map(|(tenant, life, at)| note(tenant, life, at)), [true, true, false, true, false, true]);
    }
}
