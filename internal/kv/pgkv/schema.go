package pgkv

import (
	"context"
	"errors"
)

// schema is version 1 of the layout in the database:
//
//	onefold_kv       key | version | value     version is the ID of the transaction that wrote the row
//	onefold_commit1  the only way in which rows change
//
// Keys are locked by hash, since an absent key has no row to lock, and since
// shared row locks would make every reader of a hot key write to its page.
// Each statement in the function sees all that was committed before it, and a
// writer keeps its locks until a synchronous standby has its commit.
const schema = `
SELECT pg_advisory_xact_lock(1869505893, -1);
CREATE TABLE IF NOT EXISTS onefold_kv (
	key     bytea PRIMARY KEY,
	version bigint NOT NULL,
	value   bytea NOT NULL
) WITH (fillfactor = 90, autovacuum_vacuum_scale_factor = 0.02);
CREATE OR REPLACE FUNCTION onefold_commit1(
	locks int[], exclusive bool[], read_keys bytea[], read_versions bigint[], write_keys bytea[], write_values bytea[]
) RETURNS bool LANGUAGE plpgsql VOLATILE AS $$
BEGIN
	FOR i IN 1 .. cardinality(locks) LOOP
		IF exclusive[i] THEN
			PERFORM pg_advisory_xact_lock(1869505893, locks[i]);
		ELSE
			PERFORM pg_advisory_xact_lock_shared(1869505893, locks[i]);
		END IF;
	END LOOP;
	IF EXISTS (
		SELECT FROM unnest(read_keys, read_versions) AS r(key, version)
		WHERE r.version <> coalesce((SELECT t.version FROM onefold_kv t WHERE t.key = r.key), 0)
	) THEN
		RETURN false;
	END IF;
	DELETE FROM onefold_kv t WHERE t.key = ANY (ARRAY(
		SELECT w.key FROM unnest(write_keys, write_values) AS w(key, value) WHERE w.value IS NULL));
	INSERT INTO onefold_kv
		SELECT w.key, txid_current(), w.value FROM unnest(write_keys, write_values) AS w(key, value) WHERE w.value IS NOT NULL
		ON CONFLICT (key) DO UPDATE SET version = excluded.version, value = excluded.value;
	RETURN true;
END $$`

// createSchema needs no right to create anything once the schema exists.
func (s *Store) createSchema(ctx context.Context) error {
	conn, err := s.acquire(ctx)
	if err != nil {
		return err
	}
	defer conn.Release()
	bounded, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	var table, function bool
	err = conn.QueryRow(bounded, "SELECT to_regclass('onefold_kv') IS NOT NULL, to_regproc('onefold_commit1') IS NOT NULL").
		Scan(&table, &function)
	switch {
	case err != nil || table && function:
	case table:
		err = errors.New("the table onefold_kv lacks its function onefold_commit1: restore the whole database, or run a newer Onefold")
	default:
		_, err = conn.Exec(bounded, schema)
	}
	return classify(ctx, err)
}
