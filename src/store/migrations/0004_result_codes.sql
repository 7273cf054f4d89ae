ALTER TABLE push ADD COLUMN code     INTEGER; -- PAP's, where the state does not imply it
ALTER TABLE push ADD COLUMN replaces TEXT;    -- the ID of a push
