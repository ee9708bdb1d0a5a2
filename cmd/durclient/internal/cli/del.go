package cli

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/cmd/durclient/internal/script"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// A batch of deletions ends at either of these.
const (
	deleteBatchKeys  = 10_000
	deleteBatchBytes = kv.MaxTxnBytes / 8
)

func (a *app) delCommand() *cobra.Command {
	var prefix string
	var all, atomic bool
	cmd := &cobra.Command{
		Use: "del KEY...", Short: "Remove keys, by name or by prefix",
		Long: "Remove the named keys, if they exist, in one transaction.\n\n" +
			"With --prefix or --all, remove any number of keys. That is NOT atomic: they go in key order, up to\n" +
			"10,000 in each transaction, and a key that is created meanwhile may stay. With --atomic they go in\n" +
			"one transaction, or not at all if there are more than 99,999.",
		Example: "  durclient del a b\n  durclient del --prefix session/",
		Args: func(cmd *cobra.Command, args []string) error {
			switch byPrefix := cmd.Flags().Changed("prefix") || all; {
			case !byPrefix && atomic:
				return errors.New("--atomic goes with --prefix or --all; named keys always go in one transaction")
			case !byPrefix:
				return argCount(1, math.MaxInt)(cmd, args)
			case len(args) > 0:
				return fmt.Errorf("unexpected argument %.32q; give keys, --prefix or --all, and only one of those", args[0])
			case all && prefix != "":
				return errors.New("--all is every key in the cluster; leave it out to remove only those with the prefix")
			case !all && prefix == "":
				return errors.New("--prefix is empty, so it matches every key; if that is meant, use --all")
			}
			return kv.CheckBound(len(prefix))
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				return a.write(cmd.Context(), script.Del, append([]string{"--"}, args...))
			}
			return a.deletePrefix(cmd.Context(), prefix, atomic)
		},
	}
	cmd.Flags().StringVar(&prefix, "prefix", "", "remove every key that starts with `PREFIX`")
	cmd.Flags().BoolVar(&all, "all", false, "remove every key in the cluster")
	cmd.Flags().BoolVar(&atomic, "atomic", false, "with --prefix or --all: use one transaction, or fail")
	return cmd
}

// deletion is what has been committed of a del --prefix.
type deletion struct {
	Deleted      int64  `json:"deleted"`
	Transactions int64  `json:"transactions"`
	Atomic       bool   `json:"atomic"`
	Version      uint64 `json:"version"`
}

func (a *app) deletePrefix(ctx context.Context, prefix string, atomic bool) error {
	db, err := a.dial(ctx)
	if err != nil {
		return err
	}
	defer db.Close()
	done := deletion{Atomic: atomic}
	if atomic {
		err = a.deleteAtomically(ctx, db, prefix, &done)
	} else {
		err = a.deleteInBatches(ctx, db, client.Prefix(prefix), &done)
	}
	a.changed = done.Deleted > 0
	switch {
	case atomic && errors.Is(err, client.ErrTooLarge):
		return fmt.Errorf("the keys do not fit one transaction, so none was deleted; leave out --atomic: %w", err)
	case err != nil && !atomic && (a.changed || errors.Is(err, client.ErrOutcomeUnknown)):
		return withExit(exitUnknown, advised{fmt.Errorf("stopped after deleting at least %s: %w", counted(done.Deleted, "key"), err), "Run it again to delete the rest."})
	case err != nil:
		return err
	case a.out.json:
		a.out.printJSON(done)
	case done.Transactions > 1:
		fmt.Fprintf(a.out, "deleted %s in %d transactions, not atomically\n", counted(done.Deleted, "key"), done.Transactions)
	default:
		fmt.Fprintf(a.out, "deleted %s\n", counted(done.Deleted, "key"))
	}
	return nil
}

func (a *app) deleteAtomically(ctx context.Context, db *client.DB, prefix string, done *deletion) error {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	var last *client.Tx
	var count int64
	err := db.Update(ctx, func(tx *client.Tx) (err error) {
		last = tx
		count, err = script.DeletePrefix(tx, prefix)
		return err
	}, client.Strict())
	if err == nil {
		done.Deleted, done.Transactions, done.Version = count, min(count, 1), last.Version()
	}
	return err
}

func (a *app) deleteInBatches(ctx context.Context, db *client.DB, rest client.Range, done *deletion) error {
	shown := a.newProgress()
	defer shown.clear()
	for {
		more, err := a.deleteBatch(ctx, db, &rest, done)
		if err != nil || !more {
			return err
		}
		shown.show("deleting", "%s", counted(done.Deleted, "key"))
	}
}

// deleteBatch deletes the first keys of rest, and moves its start past them. It
// lists them in a transaction of their own, so that no busy writer can make it
// conflict for ever.
func (a *app) deleteBatch(ctx context.Context, db *client.DB, rest *client.Range, done *deletion) (more bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	deletes, err := db.Begin(ctx)
	if err != nil {
		return false, err
	}
	count, size := int64(0), 0
	err = db.View(ctx, func(tx *client.Tx) error {
		defer func() { done.Version = tx.Version() }()
		for row, err := range tx.Scan(*rest, client.KeysOnly()) {
			if err != nil {
				return err
			}
			if more = count == deleteBatchKeys || size >= deleteBatchBytes; more {
				rest.Start = row.Key
				break
			}
			if err := deletes.Delete(row.Key); err != nil {
				return err
			}
			count, size = count+1, size+len(row.Key)
		}
		return nil
	}, client.Strict())
	if err != nil || count == 0 {
		return false, errors.Join(err, deletes.Rollback())
	}
	if err := deletes.Commit(); err != nil {
		return false, err
	}
	done.Deleted, done.Transactions, done.Version = done.Deleted+count, done.Transactions+1, deletes.Version()
	return more, nil
}
