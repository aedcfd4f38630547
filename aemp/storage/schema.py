"""The tables of aemp.db, as one script for each format version. Released scripts never change."""

MIGRATIONS = [
    """
    CREATE TABLE commands (
        id INTEGER PRIMARY KEY, phase TEXT NOT NULL, target TEXT NOT NULL, issuer TEXT NOT NULL,
        issued_at REAL NOT NULL, start_at REAL NOT NULL, end_at REAL, request_id TEXT UNIQUE, cancelled_at REAL);
    CREATE TABLE orders (
        command INTEGER NOT NULL REFERENCES commands ON DELETE CASCADE, site TEXT NOT NULL, max_w REAL, min_w REAL,
        start_at REAL NOT NULL, end_at REAL, sent_at REAL, acknowledged_at REAL, obeyed_at REAL, violated_at REAL,
        ended_at REAL, PRIMARY KEY (command, site)) WITHOUT ROWID;
    CREATE INDEX orders_of_site ON orders (site, ended_at);
    CREATE INDEX open_orders ON orders (command) WHERE ended_at IS NULL;
    CREATE TABLE readings (
        site TEXT NOT NULL, at REAL NOT NULL, power_w REAL, limit_w REAL, phase TEXT, quota_w REAL, details TEXT,
        PRIMARY KEY (site, at)) WITHOUT ROWID;
    CREATE TABLE flexibility (
        site TEXT PRIMARY KEY, at REAL NOT NULL, reducible_w REAL NOT NULL, increasable_w REAL NOT NULL) WITHOUT ROWID;
    CREATE TABLE prices (start_at REAL PRIMARY KEY, end_at REAL NOT NULL, eur_per_kwh REAL NOT NULL) WITHOUT ROWID;
    CREATE TABLE spool (id INTEGER PRIMARY KEY AUTOINCREMENT, line TEXT NOT NULL);
    CREATE TABLE counters (command INTEGER NOT NULL, revision INTEGER NOT NULL);
    INSERT INTO counters VALUES (0, 0)
    """,
    """
    ALTER TABLE commands ADD COLUMN sequence INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE commands ADD COLUMN group_kind TEXT;
    ALTER TABLE commands ADD COLUMN group_name TEXT;
    ALTER TABLE commands ADD COLUMN quota TEXT;
    ALTER TABLE commands ADD COLUMN binds INTEGER NOT NULL DEFAULT 0;
    UPDATE commands SET sequence = id;
    UPDATE commands SET group_kind = 'all' WHERE target = 'all sites';
    UPDATE commands SET group_kind = 'substation', group_name = substr(target, 12) WHERE target GLOB 'substation *';
    UPDATE commands SET group_kind = 'transformer', group_name = substr(target, 13) WHERE target GLOB 'transformer *';
    UPDATE commands SET binds = 1,
        quota = (SELECT json_object('cap_w', min(max_w), 'min_w', max(min_w)) FROM orders WHERE command = id)
        WHERE group_kind IS NOT NULL AND id IN (SELECT command FROM orders WHERE ended_at IS NULL);

    ALTER TABLE orders ADD COLUMN delivered_at REAL;
    ALTER TABLE orders ADD COLUMN late_seconds REAL;
    ALTER TABLE orders ADD COLUMN obeyed_w REAL;
    ALTER TABLE orders ADD COLUMN violated_w REAL;
    ALTER TABLE orders ADD COLUMN unmeasured INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE orders ADD COLUMN refusal TEXT;
    ALTER TABLE orders ADD COLUMN ordered_start_at REAL;
    ALTER TABLE orders ADD COLUMN ordered_end_at REAL;
    ALTER TABLE orders ADD COLUMN stands INTEGER;
    ALTER TABLE orders ADD COLUMN immediate INTEGER;
    ALTER TABLE orders ADD COLUMN bound INTEGER;
    ALTER TABLE orders ADD COLUMN revision INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE orders ADD COLUMN joined_at REAL NOT NULL DEFAULT 0;
    ALTER TABLE orders ADD COLUMN last_revision INTEGER;
    ALTER TABLE orders ADD COLUMN cancelled_revision INTEGER;
    ALTER TABLE orders ADD COLUMN watch TEXT;
    UPDATE orders SET bound = command, delivered_at = acknowledged_at,
        last_revision = iif(ended_at IS NULL, NULL, (SELECT revision FROM counters)),
        obeyed_w = (SELECT power_w FROM readings WHERE readings.site = orders.site AND at = obeyed_at),
        violated_w = (SELECT power_w FROM readings WHERE readings.site = orders.site AND at = violated_at),
        (ordered_start_at, ordered_end_at, stands, immediate, cancelled_revision) = (
            SELECT c.start_at, coalesce(min(c.end_at, c.cancelled_at), c.end_at, c.cancelled_at), c.end_at IS NULL,
                c.start_at = c.issued_at, CAST(1000 * c.cancelled_at AS INTEGER)
            FROM commands AS c WHERE id = command);

    CREATE TABLE sites (
        name TEXT PRIMARY KEY, placed INTEGER NOT NULL, transformer TEXT, substation TEXT, left_revision INTEGER,
        in_doubt INTEGER NOT NULL) WITHOUT ROWID;
    INSERT INTO sites SELECT site, 0, NULL, NULL, max(command), 0 FROM orders GROUP BY site;
    CREATE TABLE runs (id INTEGER PRIMARY KEY, revision INTEGER NOT NULL);
    INSERT INTO runs SELECT 0, revision FROM counters;
    ALTER TABLE counters ADD COLUMN first_lost_id INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE counters ADD COLUMN after_lost_id INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE counters ADD COLUMN doubted INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE counters ADD COLUMN doubts_newcomers INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE counters ADD COLUMN asked_at REAL;
    ALTER TABLE counters ADD COLUMN mark TEXT;
    ALTER TABLE readings ADD COLUMN estimated_w REAL
    """,
    "ALTER TABLE orders ADD COLUMN layer INTEGER",
]
