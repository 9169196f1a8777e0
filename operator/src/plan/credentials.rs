//! The tokens that members accept, and what they are given of the user's Secrets. No message quotes a value.
//!
//! A Secret that cannot be used holds up nothing else: it is reported, and its last good copy stays. But a Secret of
//! tokens that is gone takes its tokens along, since deleting it is a way to revoke them.

use std::collections::BTreeSet;

use logboom_model::access::{EVERY, Token, Tokens};
use logboom_model::{Result, TenantId};
use serde_json::{Value, json};

use crate::api::{ClientTls, SecretKey};
use crate::manifests::Cluster;
use crate::manifests::keys::{
    self, AGENTS_TOKEN, CERTIFICATE, CLIENTS_CERTIFICATE, CLIENTS_KEY, Files, KEY, OPERATOR_TOKEN, TOKENS,
};
use crate::manifests::names::first_tokens;
use crate::observed::Observed;
use crate::pki::{self, Identity};

/// The keys of the first set, each with the scopes of its token. All are for every tenant.
const FIRST_SET: [(&str, &[&str]); 3] =
    [("admin", &["read", "write", "admin"]), ("read", &["read"]), ("write", &["write"])];

/// Stores take the files whose names begin so for the bucket's credentials. No other file's does.
const CLOUDS: [&str; 3] = ["AWS_", "AZURE_", "GOOGLE_"];

/// What goes into the members' Secret, besides their certificate.
#[derive(Default)]
pub(super) struct Credentials {
    pub files: Files,
    /// The first set of tokens, if its Secret is to be made.
    pub first_set: Option<Files>,
    /// What is wrong with the user's Secrets.
    pub problems: Vec<String>,
}

impl Credentials {
    pub fn next(cluster: &Cluster, observed: &Observed) -> Self {
        let mut this = Self::default();
        this.gather_tokens(cluster, observed);
        this.copy_users_secrets(cluster, observed);
        this
    }

    /// They exist even while `auth` is off, so that clients can be given theirs before it is turned on.
    fn gather_tokens(&mut self, cluster: &Cluster, observed: &Observed) {
        let [operator, agents, spares @ ..] = &observed.spare.tokens;
        for (file, spare) in [(OPERATOR_TOKEN, operator), (AGENTS_TOKEN, agents)] {
            let kept = observed.keys.get(file);
            let is_ours = kept.len() == spare.len() && kept.bytes().all(|byte| byte.is_ascii_graphic());
            self.files.set(file, if is_ours { kept } else { spare });
        }
        let mut tokens = vec![
            token("operator", self.files.get(OPERATOR_TOKEN), &["read"], EVERY),
            // Agents read their checkpoints.
            token("agents", self.files.get(AGENTS_TOKEN), &["read", "write"], TenantId::default().as_str()),
        ];

        let name = first_tokens(&cluster.name);
        let fresh = || Files(FIRST_SET.iter().map(|(key, _)| key.to_string()).zip(spares.to_vec()).collect());
        let first = observed.secrets.get(&name).unwrap_or_else(|| self.first_set.insert(fresh()));
        for (key, scopes) in FIRST_SET.iter().filter(|(key, _)| first.0.contains_key(*key)) {
            let added = add(&mut tokens, vec![token(key, first.get(key).trim(), scopes, EVERY)]);
            self.problems.extend(added.err().map(|error| format!("Secret {name}: {error}")));
        }

        for name in BTreeSet::from_iter(&cluster.spec.auth.token_secrets) {
            let Some(secret) = observed.secrets.get(name) else {
                self.problems.push(format!("{} (make it, or take it out of auth.tokenSecrets)", absent(name)));
                continue;
            };
            let file = keys::copy_of(&SecretKey { name: name.clone(), key: TOKENS.into() });
            for (text, is_new) in [(secret.get(TOKENS), true), (observed.keys.get(&file), false)] {
                match entries(text).and_then(|more| add(&mut tokens, more)) {
                    Ok(()) => {
                        self.files.set(&file, text);
                        break;
                    }
                    Err(error) if is_new => self.problems.push(format!("{TOKENS} of Secret {name}: {error}")),
                    Err(_) => {}
                }
            }
        }
        self.files.set(TOKENS, json!({"tokens": tokens}).to_string());
    }

    fn copy_users_secrets(&mut self, cluster: &Cluster, observed: &Observed) {
        let (spec, last) = (&cluster.spec, &observed.keys);
        for (file, from) in spec.metrics.resolve().1 {
            let copy = value(observed, &from.name, &from.key).map(|text| Files([(file.clone(), text.into())].into()));
            self.take(copy, last.pick(&[&file]));
        }
        if let Some(ClientTls { secret_name, .. }) = &spec.tls.clients {
            // Members do not start without a certificate, so until there is one they get one that nobody trusts.
            let Identity { certificate, key, .. } = &observed.spare.identity;
            let kept = clients_pair(last.get(CLIENTS_CERTIFICATE), last.get(CLIENTS_KEY));
            let pair = value(observed, secret_name, CERTIFICATE).and_then(|certificate| {
                let pair = clients_pair(certificate, value(observed, secret_name, KEY)?);
                pair.map_err(|error| format!("{CERTIFICATE} and {KEY} of Secret {secret_name}: {error}"))
            });
            self.take(pair, kept.or_else(|_| clients_pair(certificate, key)).unwrap_or_default());
        }
        if let Some(name) = &spec.object_storage.credentials_secret {
            let found = observed.secrets.get(name).map(cloud_variables).ok_or_else(|| absent(name));
            let none = || format!("no key of Secret {name} begins with {}", CLOUDS.join(" or "));
            self.take(
                found.and_then(|files| if files.0.is_empty() { Err(none()) } else { Ok(files) }),
                cloud_variables(last),
            );
        }
    }

    fn take(&mut self, new: Result<Files, String>, last: Files) {
        self.files.0.extend(new.map_err(|problem| self.problems.push(problem)).unwrap_or(last).0);
    }
}

fn absent(secret: &str) -> String {
    format!("Secret {secret} does not exist")
}

fn value<'a>(observed: &'a Observed, secret: &str, key: &str) -> Result<&'a str, String> {
    let text = observed.secrets.get(secret).ok_or_else(|| absent(secret))?.0.get(key);
    text.map(String::as_str).ok_or_else(|| format!("Secret {secret} has no text under the key {key}"))
}

fn clients_pair(certificate: &str, key: &str) -> anyhow::Result<Files> {
    pki::serving(certificate, key)?;
    Ok(Files([(CLIENTS_CERTIFICATE.into(), certificate.into()), (CLIENTS_KEY.into(), key.into())].into()))
}

fn cloud_variables(files: &Files) -> Files {
    let mut variables = files.clone();
    variables.0.retain(|key, _| CLOUDS.iter().any(|cloud| key.to_ascii_uppercase().starts_with(cloud)));
    variables
}

fn token(name: &str, secret: &str, scopes: &[&str], tenant: &str) -> Value {
    json!({"name": name, "token": secret, "scopes": scopes, "tenants": [tenant]})
}

fn entries(text: &str) -> Result<Vec<Value>> {
    let entry = |Token { name, token, scopes, tenants, namespaces }| json!({"name": name, "token": token.0, "scopes": scopes, "tenants": tenants, "namespaces": namespaces});
    Ok(Tokens::parse(text)?.tokens.into_iter().map(entry).collect())
}

/// Adds none of `more` if members would then refuse the whole list.
fn add(tokens: &mut Vec<Value>, more: Vec<Value>) -> Result<()> {
    Tokens::parse(&json!({"tokens": Vec::from_iter(tokens.iter().chain(&more))}).to_string())?;
    tokens.extend(more);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manifests::keys::KEYS_FOLDER;
    use crate::observed::Spare;
    use crate::plan::fixture::{cluster, settled};

    const SECRET: &str = "0123456789abcdef";
    const BUCKET: &str = "objectStorage: {url: 's3://logs', credentialsSecret: s3}";
    const TEAM: &str = "auth: {tokenSecrets: [team]}";
    const TLS: &str = "tls: {clients: {secretName: web}}";
    const TEAMS_TOKEN: &str = "team tokens.yaml tokens: [{name: shop, token: $, scopes: [read], namespaces: [shop]}]";

    /// One pass for each of `changes`. Each is "NAME KEY TEXT", which becomes all of a Secret, or "NAME", which goes.
    fn after(spec: &str, changes: &[&str]) -> Credentials {
        let (mut observed, mut credentials) = (settled(&cluster("{}")), Credentials::default());
        for change in changes {
            match change.splitn(3, ' ').collect::<Vec<_>>()[..] {
                [name, key, text] => {
                    observed.secrets.insert(name.into(), Files([(key.into(), text.replace('$', SECRET))].into()))
                }
                _ => observed.secrets.remove(*change),
            };
            credentials = Credentials::next(&cluster(spec), &observed);
            observed.keys = credentials.files.clone();
        }
        credentials
    }

    #[test]
    fn members_accept_the_tokens_that_the_secrets_hold_now_and_a_bad_one_spoils_no_other() {
        for (changes, want, problems) in [
            (&[TEAMS_TOKEN][..], "admin read write shop!", 0),
            (&[TEAMS_TOKEN, "team"], "admin read write", 1),
            (&[TEAMS_TOKEN, "team tokens.yaml ?", "demo-tokens read another-$\n"], "read shop!", 1),
            (&["team tokens.yaml ?"], "admin read write", 1),
            (&[TEAMS_TOKEN, "demo-tokens admin short"], "shop!", 1),
            (&[TEAMS_TOKEN, "demo-tokens write $"], "write", 1),
        ] {
            let credentials = after(TEAM, changes);
            let tokens = Tokens::parse(credentials.files.get(TOKENS)).unwrap().tokens.into_iter().skip(2);
            let names: Vec<_> = tokens.map(|it| it.name + if it.namespaces.is_all() { "" } else { "!" }).collect();
            assert_eq!((&*names.join(" "), credentials.problems.len()), (want, problems), "{changes:?}");
        }
    }

    #[test]
    fn members_find_credentials_where_their_settings_say_even_once_the_secret_is_gone() {
        let spec = "metrics: {remoteWrite: [{url: 'http://a', bearerTokenSecret: {name: mimir.eu, key: token}}]}";
        let file = cluster(spec).spec.settings().metrics.remote_write[0].bearer_token_file.clone().unwrap();
        let name = file.strip_prefix(KEYS_FOLDER).unwrap().to_str().unwrap();
        assert_eq!(after(spec, &["mimir.eu token $", "mimir.eu"]).files.get(name), SECRET);

        assert_eq!(cluster(BUCKET).spec.settings().object_storage.credentials_dir.unwrap(), KEYS_FOLDER);
        assert_eq!(after(BUCKET, &["s3 AWS_SECRET_ACCESS_KEY $", "s3"]).files.get("AWS_SECRET_ACCESS_KEY"), SECRET);

        let stand_in = after(TLS, &["web"]).files;
        assert!(pki::serving(stand_in.get(CLIENTS_CERTIFICATE), stand_in.get(CLIENTS_KEY)).is_ok());
    }

    #[test]
    fn tokens_are_made_once() {
        let mut observed = settled(&cluster("{}"));
        observed.spare = Spare::generate(observed.spare.now).unwrap();
        let again = Credentials::next(&cluster("{}"), &observed);
        assert_eq!((again.files.get(TOKENS), again.first_set), (observed.keys.get(TOKENS), None));
    }

    #[test]
    fn a_secret_that_cannot_be_used_is_named_and_not_quoted() {
        for (spec, change, want) in [
            ("{}", "demo-tokens admin short", "Secret demo-tokens: token \"admin\": it needs 16"),
            (TEAM, "team tokens.yaml $", "tokens.yaml of Secret team: expected `tokens:`"),
            (BUCKET, "s3 tls.key $", "no key of Secret s3 begins with AWS_"),
            (TLS, "web", "Secret web does not exist"),
            (TLS, "web tls.crt $", "Secret web has no text under the key tls.key"),
        ] {
            let problems = after(spec, &[change]).problems.concat();
            assert!(problems.contains(want) && !problems.contains(SECRET), "{problems}");
        }
    }
}
