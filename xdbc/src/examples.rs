//! The examples at the end of each command's `--help`.

pub const ALL: &str = "\
Examples:
  xdbc run examples/quickstart.fsql
  xdbc shell --db shop.db
  xdbc check report.fsql --schema tables.fsql
  xdbc explain report.fsql --analyze --format html > plan.html
  xdbc serve --db shop.db";

pub const RUN: &str = "\
Examples:
  xdbc run examples/quickstart.fsql
  xdbc run -c \"SELECT :n * 2 AS twice\" --param n=21 --format json
  xdbc run --db shop.db tables.fsql report.fsql --format csv > report.csv";

pub const CHECK: &str = "\
Examples:
  xdbc check report.fsql --schema tables.fsql
  xdbc check --explain E0201";

pub const EXPLAIN: &str = "\
Examples:
  xdbc explain report.fsql --after push-filters
  xdbc explain report.fsql --analyze --format html > plan.html
  xdbc explain report.fsql --format dot | dot -Tsvg > plan.svg";

pub const COMPILE: &str = "\
Examples:
  xdbc compile report.fsql --schema tables.fsql --target postgres | psql
  xdbc compile report.fsql --schema tables.fsql --target clif -o report.clif";

pub const SCHEMA: &str = "\
Examples:
  xdbc schema postgres://ann@localhost/shop --password-env SHOP_PASSWORD > tables.fsql";

pub const VERIFY: &str = "\
Examples:
  xdbc verify shop.db
  xdbc verify shop.db --repair";

pub const ADVISE: &str = "\
Examples:
  xdbc advise --db shop.db --budget 2GB
  xdbc advise --db shop.db | xdbc run --db shop.db -";

pub const WATCH: &str = "\
Examples:
  xdbc watch totals --db shop.db
  xdbc watch totals --db shop.db --format jsonl";

pub const SHELL: &str = "\
Examples:
  xdbc shell examples/quickstart.fsql
  xdbc shell --db shop.db";

pub const SERVE: &str = "\
Examples:
  xdbc serve --db shop.db --allow-read data     # then: psql -h 127.0.0.1 -p 5433
  xdbc serve --listen 0.0.0.0:5433 --password-env XDB_PASSWORD --tls-cert cert.pem --tls-key key.pem";

pub const FMT: &str = "\
Examples:
  xdbc fmt report.fsql
  xdbc fmt --check .";

pub const LSP: &str = "\
Examples:
  xdbc lsp     # the command that an editor starts for .fsql files";

pub const COMPLETIONS: &str = "\
Examples:
  xdbc completions bash > ~/.local/share/bash-completion/completions/xdbc
  xdbc completions fish > ~/.config/fish/completions/xdbc.fish";
