-- Times are milliseconds since 1970.

ALTER TABLE push ADD COLUMN target  TEXT;                       -- a PAP address, if it is not for the whole channel
ALTER TABLE push ADD COLUMN unnamed INTEGER NOT NULL DEFAULT 0; -- the gateway made up its name

CREATE TABLE cell_broadcast (
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    push   TEXT    NOT NULL UNIQUE,
    open   INTEGER NOT NULL, -- it waits for a controller, or may be on the air
    record TEXT    NOT NULL  -- JSON
) STRICT;
CREATE INDEX cell_broadcast_open ON cell_broadcast (serial) WHERE open;

-- The latest use of each serial number.
CREATE TABLE cell_serial (
    message_id    INTEGER NOT NULL,
    code          INTEGER NOT NULL,
    update_number INTEGER NOT NULL,
    push          TEXT    NOT NULL,
    turn          INTEGER,          -- the order of use; null once its code has a later update
    ended_at      INTEGER,          -- null while its broadcast is open
    PRIMARY KEY (message_id, code, update_number)
) STRICT, WITHOUT ROWID;
CREATE INDEX cell_serial_by_push ON cell_serial (push);
CREATE INDEX cell_serial_by_turn ON cell_serial (message_id, turn) WHERE turn IS NOT NULL;

-- It is added to every message code, so that a new store does not repeat those of an old one.
INSERT INTO counter VALUES ('first cell code', random() & 1023);
