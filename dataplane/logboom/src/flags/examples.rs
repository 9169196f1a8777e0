//! What `--help` ends with.

pub const LOGBOOM: &str = r#"Examples:
  logboom serve
  logboom push app.log
  logboom query --since 15m '{job="app"} |= "error"'
  logboom tail --cluster demo -n logs '{namespace="shop"}'

Exit status:
  0 success, 1 failure, 2 wrong command or query, 3 cluster not available, 4 not allowed"#;

pub const SERVE: &str = "Examples:
  logboom serve
  logboom serve --data-dir /var/lib/logboom --config settings.yaml";

pub const INGESTER: &str = "Examples:
  logboom ingester --name ingester-0 --topology topology.yaml --data-dir data/ingester-0";

pub const STORE: &str = "Examples:
  logboom store --name store-0 --topology topology.yaml --data-dir data/store-0";

pub const AGENT: &str = "Examples:
  logboom agent --config agent.yaml --label host=web-1";

pub const FORWARD: &str = "Examples:
  ./server 2>&1 | logboom forward --label job=server http://127.0.0.1:3100";

pub const PUSH: &str = "Examples:
  logboom push app.log old.log.gz
  logboom push --label job=db --time-format rfc3339 db.log
  dmesg | logboom push --label job=kernel -";

pub const QUERY: &str = r#"Examples:
  logboom query --since 15m '{job="app"} |= "error"'
  logboom query --from 'yesterday 14:00' --to 'yesterday 14:30' -C 3 '{job="app"} |= "panic"'
  logboom query --direction backward --limit 20 '{job="app"}'
  logboom query --limit 0 --output raw '{job="app"}' > copy.log
  logboom query --since 6h --step 1h 'sum by (job) (count_over_time({job=~".+"}[1h]))'"#;

pub const TAIL: &str = r#"Examples:
  logboom tail '{job="app"}'
  logboom tail --since 5m --cluster demo -n logs '{namespace="shop"} |= "error"'"#;

pub const LABELS: &str = r#"Examples:
  logboom labels
  logboom labels pod --since 1h --selector '{namespace="shop"}'"#;

pub const STATUS: &str = "Examples:
  logboom status
  logboom status --cluster demo -n logs --output json";

pub const ADMIN: &str = "Examples:
  logboom admin flush
  logboom admin drain --node store-2";

pub const INSPECT: &str = "Examples:
  logboom inspect data
  logboom inspect --dump data > entries.ndjson";

pub const COMPLETIONS: &str = "Examples:
  logboom completions bash > ~/.local/share/bash-completion/completions/logboom
  logboom completions zsh > ~/.zfunc/_logboom
  logboom completions fish > ~/.config/fish/completions/logboom.fish";

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, Parser};

    use crate::flags::{Command, Flags};

    #[test]
    fn every_command_has_examples_and_they_parse() {
        let program = Flags::command();
        for command in program.get_subcommands().chain([&program]) {
            let help = command.get_after_help().unwrap_or_else(|| panic!("{command} has no examples")).to_string();
            let examples: Vec<_> = help.lines().filter_map(|line| Some(&line[line.find("logboom ")?..])).collect();
            assert!(!examples.is_empty(), "{command}");
            for example in examples {
                let words = shlex::split(example).unwrap().into_iter().take_while(|word| word != ">");
                match Flags::try_parse_from(words).unwrap_or_else(|error| panic!("{example}: {error}")).command {
                    Command::Query(flags) => drop(logboom_logql::parse(&flags.query).unwrap()),
                    Command::Tail(flags) => drop(logboom_logql::LogQuery::parse(&flags.query).unwrap()),
                    _ => {}
                }
            }
        }
    }
}
