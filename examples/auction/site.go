package main

import (
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/ramdur/ramdur/client"
)

type site struct {
	db    *client.DB
	stale time.Duration
}

func newSite(db *client.DB, stale time.Duration) http.Handler {
	s, mux := site{db, stale}, http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) {
		page, err := render("home", categories)
		respond(w, page, err)
	})
	mux.HandleFunc("GET /category/{id}", s.browse(categoryPage))
	mux.HandleFunc("GET /item/{id}", s.browse(itemPage))
	mux.HandleFunc("POST /item/{id}", s.bid)
	return mux
}

// browse serves a page that may be stale, but has the visitor's own bids.
func (s site) browse(build func(*client.Tx, int) ([]byte, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var seen client.Token
		if cookie, err := r.Cookie("seen"); err == nil {
			seen = client.Token(cookie.Value)
		}
		var page []byte
		id, err := strconv.Atoi(r.PathValue("id"))
		if err == nil {
			err = s.db.View(r.Context(), func(tx *client.Tx) (err error) {
				page, err = build(tx, id)
				return err
			}, client.MaxStale(s.stale), client.NoSession(), client.After(seen))
		}
		respond(w, page, err)
	}
}

func (s site) bid(w http.ResponseWriter, r *http.Request) {
	id, idErr := strconv.Atoi(r.PathValue("id"))
	user, userErr := strconv.Atoi(r.FormValue("user"))
	amount, amountErr := strconv.Atoi(r.FormValue("amount"))
	err := errors.Join(idErr, userErr, amountErr)
	if err == nil {
		err = s.db.Update(r.Context(), func(tx *client.Tx) error { return placeBid(tx, id, bid{user, amount}) })
	}
	if err != nil {
		respond(w, nil, err)
		return
	}
	http.SetCookie(w, &http.Cookie{Name: "seen", Value: string(s.db.Token()), Path: "/", MaxAge: int(s.stale.Seconds()) + 1, HttpOnly: true})
	http.Redirect(w, r, r.URL.Path, http.StatusSeeOther)
}

func respond(w http.ResponseWriter, page []byte, err error) {
	switch {
	case err == nil:
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		_, _ = w.Write(page) // the visitor has gone
	case errors.Is(err, client.ErrNotFound):
		http.Error(w, "there is no such item or user", http.StatusNotFound)
	case errors.Is(err, client.ErrInvalid), errors.Is(err, client.ErrClusterChanged):
		http.SetCookie(w, &http.Cookie{Name: "seen", Path: "/", MaxAge: -1})
		http.Error(w, "your cookie is not one of this site's; load the page again", http.StatusBadRequest)
	case errors.Is(err, errTooLow):
		http.Error(w, err.Error(), http.StatusConflict)
	case errors.Is(err, strconv.ErrSyntax), errors.Is(err, strconv.ErrRange):
		http.Error(w, "items, users and amounts are whole numbers", http.StatusBadRequest)
	default:
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	}
}
