//! The tokens that members accept, and what they are given of the user's Secrets. No message quotes a value.

use logboom_model::access::{EVERY, Tokens};
use logboom_model::{Error, Result, TenantId};
use serde_json::{Value, json};

use crate::api::{ClientTls, SecretKey};
use crate::manifests::Cluster;
use crate::manifests::keys::{
    AGENTS_TOKEN, CERTIFICATE, CLIENTS_CERTIFICATE, CLIENTS_KEY, Files, KEY, OPERATOR_TOKEN, TOKENS,
};
use crate::manifests::names::first_tokens;
use crate::observed::Observed;
use crate::pki;

/// The keys of the first set, each with the scopes of its token. All are for every tenant.
const FIRST_SET: [(&str, &[&str]); 3] =
    [("admin", &["read", "write", "admin"]), ("read", &["read"]), ("write", &["write"])];

/// Stores take the files whose names begin so for the bucket's credentials. No other file's does.
const CLOUDS: [&str; 3] = ["AWS_", "AZURE_", "GOOGLE_"];

/// What goes into the members' Secret, besides their certificate.
pub(super) struct Credentials {
    pub files: Files,
    /// The first set of tokens, if its Secret is to be made.
    pub first_set: Option<Files>,
    /// Secrets of tokens that do not exist. Their tokens are left out, so deleting one revokes them.
    pub missing: Vec<String>,
}

impl Credentials {
    pub fn next(cluster: &Cluster, observed: &Observed) -> Result<Self> {
        let mut this = Self { files: Files::default(), first_set: None, missing: Vec::new() };
        let [operator, agents, first @ ..] = &observed.spare.tokens;
        for (file, spare) in [(OPERATOR_TOKEN, operator), (AGENTS_TOKEN, agents)] {
            let kept = observed.keys.get(file);
            this.files.set(file, if kept.len() == spare.len() { kept } else { spare });
        }
        let mut tokens = vec![
            token("operator", this.files.get(OPERATOR_TOKEN), &["read"], EVERY),
            // Agents read their checkpoints.
            token("agents", this.files.get(AGENTS_TOKEN), &["read", "write"], TenantId::default().as_str()),
        ];
        if cluster.spec.auth.enabled {
            this.add_users_tokens(cluster, observed, first, &mut tokens)?;
        }
        this.files.set(TOKENS, json!({"tokens": tokens}).to_string());

        this.copy_users_secrets(cluster, observed).map(|()| this)
    }

    fn copy_users_secrets(&mut self, cluster: &Cluster, observed: &Observed) -> Result<()> {
        let secret = |name: &str| {
            observed.secrets.get(name).ok_or_else(|| Error::invalid(format!("Secret {name} does not exist")))
        };
        for (file, SecretKey { name, key }) in cluster.spec.secret_files() {
            let lacking = || Error::invalid(format!("Secret {name} has no text under the key {key}"));
            self.files.set(&file, secret(&name)?.0.get(&key).ok_or_else(lacking)?);
        }
        if let Some(ClientTls { secret_name, .. }) = &cluster.spec.tls.clients {
            let unfit = |error| Error::invalid(format!("{CERTIFICATE} and {KEY} of Secret {secret_name}: {error}"));
            pki::serving(self.files.get(CLIENTS_CERTIFICATE), self.files.get(CLIENTS_KEY)).map_err(unfit)?;
        }
        if let Some(name) = &cluster.spec.object_storage.credentials_secret {
            let mut variables = secret(name)?.0.clone();
            variables.retain(|key, _| CLOUDS.iter().any(|cloud| key.to_ascii_uppercase().starts_with(cloud)));
            if variables.is_empty() {
                return Err(Error::invalid(format!("no key of Secret {name} begins with {}", CLOUDS.join(" or "))));
            }
            self.files.0.extend(variables);
        }
        Ok(())
    }

    fn add_users_tokens(
        &mut self,
        cluster: &Cluster,
        observed: &Observed,
        spares: &[String],
        tokens: &mut Vec<Value>,
    ) -> Result<()> {
        let name = first_tokens(&cluster.name);
        let first = observed.secrets.get(&name).unwrap_or_else(|| {
            self.first_set
                .insert(Files(FIRST_SET.iter().map(|(key, _)| key.to_string()).zip(spares.to_vec()).collect()))
        });
        let kept = FIRST_SET.iter().filter(|(key, _)| first.0.contains_key(*key));
        tokens.extend(kept.map(|(key, scopes)| token(key, first.get(key).trim(), scopes, EVERY)));
        check(tokens, &name)?;

        for name in &cluster.spec.auth.token_secrets {
            let Some(secret) = observed.secrets.get(name) else {
                self.missing
                    .push(format!("Secret {name} does not exist (make it, or take it out of auth.tokenSecrets)"));
                continue;
            };
            let more = Tokens::parse(secret.get(TOKENS))
                .map_err(|error| error.context(format!("{TOKENS} of Secret {name}")))?;
            tokens.extend(more.tokens.into_iter().map(|it| {
                json!({"name": it.name, "token": it.token.0, "scopes": it.scopes, "tenants": it.tenants, "namespaces": it.namespaces})
            }));
            check(tokens, name)?;
        }
        Ok(())
    }
}

fn token(name: &str, secret: &str, scopes: &[&str], tenant: &str) -> Value {
    json!({"name": name, "token": secret, "scopes": scopes, "tenants": [tenant]})
}

/// Fails if members would refuse the tokens, which they took before those of the Secret `last` were added.
fn check(tokens: &[Value], last: &str) -> Result<()> {
    Tokens::parse(&json!({"tokens": tokens}).to_string())
        .map(drop)
        .map_err(|error| error.context(format!("Secret {last}")))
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

    /// `secret` is "NAME KEY TEXT", and takes the place of any other of its name.
    fn next(spec: &str, secret: &str) -> Result<Credentials> {
        let mut observed = settled(&cluster("{}"));
        if let [name, key, text] = secret.splitn(3, ' ').collect::<Vec<_>>()[..] {
            observed.secrets.insert(name.into(), Files([(key.into(), text.replace('$', SECRET))].into()));
        }
        Credentials::next(&cluster(spec), &observed)
    }

    #[test]
    fn members_accept_the_tokens_that_the_secrets_hold_now() {
        let team = "team tokens.yaml tokens: [{name: shop, token: $, scopes: [read], namespaces: [shop]}]";
        for (spec, secret, want, missing) in [
            ("{}", "", "operator agents admin read write", 0),
            ("{}", "demo-tokens read $\n", "operator agents read", 0),
            (TEAM, team, "operator agents admin read write shop!", 0),
            (TEAM, "", "operator agents admin read write", 1),
            ("auth: {enabled: false}", "", "operator agents", 0),
        ] {
            let credentials = next(spec, secret).unwrap();
            let tokens = Tokens::parse(credentials.files.get(TOKENS)).unwrap().tokens.into_iter();
            let names: Vec<_> = tokens.map(|it| it.name + if it.namespaces.is_all() { "" } else { "!" }).collect();
            assert_eq!((&*names.join(" "), credentials.missing.len()), (want, missing), "{spec} {secret}");
        }
    }

    #[test]
    fn members_find_credentials_where_their_settings_say() {
        let spec = "metrics: {remoteWrite: [{url: 'http://a', bearerTokenSecret: {name: mimir.eu, key: token}}]}";
        let file = cluster(spec).spec.settings().metrics.remote_write[0].bearer_token_file.clone().unwrap();
        let name = file.strip_prefix(KEYS_FOLDER).unwrap().to_str().unwrap();
        assert_eq!(next(spec, "mimir.eu token $").unwrap().files.get(name), SECRET);

        assert_eq!(cluster(BUCKET).spec.settings().object_storage.credentials_dir.unwrap(), KEYS_FOLDER);
        assert_eq!(next(BUCKET, "s3 AWS_SECRET_ACCESS_KEY $").unwrap().files.get("AWS_SECRET_ACCESS_KEY"), SECRET);
    }

    #[test]
    fn tokens_are_made_once() {
        let mut observed = settled(&cluster("{}"));
        observed.spare = Spare::generate(observed.spare.now).unwrap();
        let again = Credentials::next(&cluster("{}"), &observed).unwrap();
        assert_eq!((again.files.get(TOKENS), again.first_set), (observed.keys.get(TOKENS), None));
    }

    #[test]
    fn a_secret_that_cannot_be_used_is_named_and_not_quoted() {
        let tls = "tls: {clients: {secretName: web}}";
        for (spec, secret, want) in [
            ("{}", "demo-tokens admin short", "Secret demo-tokens: token \"admin\": it needs 16"),
            (TEAM, "team tokens.yaml $", "tokens.yaml of Secret team: expected `tokens:`"),
            (BUCKET, "s3 tls.key $", "no key of Secret s3 begins with AWS_"),
            (tls, "", "Secret web does not exist"),
            (tls, "web tls.crt $", "Secret web has no text under the key tls.key"),
        ] {
            let error = next(spec, secret).err().unwrap().message;
            assert!(error.contains(want) && !error.contains(SECRET), "{error}");
        }
    }
}
