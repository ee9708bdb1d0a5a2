// Package web is a node's HTTP port: metrics, health checks, profiles and the status
// page. Nothing here changes anything.
package web

import (
	"context"
	"crypto/tls"
	"embed"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"strings"
	"time"

	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/server/service"
)

//go:embed page
var files embed.FS

// Server is a running HTTP port.
type Server struct {
	http    *http.Server
	service func() *service.Service
	gate    *security.Gate
	// local says that the port is safe only because it is on loopback.
	local    bool
	overview overview
	done     chan struct{}
}

// Serve serves until Close, with TLS if the gate has it. current returns the node's service,
// or nil while the node is starting.
func Serve(listener net.Listener, current func() *service.Service, gate *security.Gate, log *slog.Logger) *Server {
	s := &Server{service: current, gate: gate, local: gate == nil && listener.Addr().(*net.TCPAddr).IP.IsLoopback(), done: make(chan struct{})}
	page, _ := fs.Sub(files, "page") // the name is valid
	mux := http.NewServeMux()
	for pattern, route := range map[string]struct {
		rights  security.Rights
		handler http.HandlerFunc
	}{
		"/healthz":             {security.None, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") }},
		"/readyz":              {security.None, s.onceStarted(s.serveReady)},
		"/":                    {security.Read, http.FileServerFS(page).ServeHTTP},
		"/status.json":         {security.Read, s.onceStarted(s.serveStatus)},
		"/metrics":             {security.Read, s.onceStarted(metricsHandler(current).ServeHTTP)},
		"/debug/pprof/":        {security.Admin, pprof.Index},
		"/debug/pprof/profile": {security.Admin, pprof.Profile},
		"/debug/pprof/trace":   {security.Admin, pprof.Trace},
	} {
		mux.Handle("GET "+pattern, s.guard(route.rights, route.handler))
	}
	s.http = &http.Server{
		Handler: mux, ConnContext: withConn, MaxHeaderBytes: 16 * units.KiB, ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		ReadTimeout: 4 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 20 * time.Second,
	}
	listener = &door{Listener: listener}
	if config := gate.ServerTLS(); config != nil {
		listener = tls.NewListener(listener, config)
	}
	go func() {
		defer close(s.done)
		_ = s.http.Serve(listener) // it ends only with its listener
	}()
	return s
}

// Close gives the requests in progress a moment.
func (s *Server) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if s.http.Shutdown(ctx) != nil {
		_ = s.http.Close() // its listener is closed already
	}
	<-s.done
}

// guard takes a token as a bearer's, or as the password that a browser asks for.
func (s *Server) guard(needed security.Rights, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", "default-src 'self'; frame-ancestors 'none'")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cache-Control", "no-store")
		_, token, basic := r.BasicAuth()
		if scheme, rest, _ := strings.Cut(r.Header.Get("Authorization"), " "); !basic && strings.EqualFold(scheme, "Bearer") {
			token = rest
		}
		rights := s.gate.Authenticate(token)
		crowded := rights != security.None && !takeSeat(r)
		if rights == security.None || crowded {
			header.Set("Connection", "close") // so that strangers cannot keep them all
		}
		switch {
		case s.local && needed > security.None && !isLocal(r.Host):
			// A web page could point a name of its own at loopback, and read what is here.
			http.Error(w, "without TLS, a loopback port answers only to localhost or an IP address", http.StatusMisdirectedRequest)
		case crowded && !monitors(r):
			header.Set("Retry-After", "1")
			http.Error(w, "the node has "+transport.TooManyClients, http.StatusServiceUnavailable)
		case rights >= needed:
			next.ServeHTTP(w, r)
		case rights == security.None:
			header.Set("WWW-Authenticate", `Basic realm="RAM-DUR: any user, and a token as the password"`)
			http.Error(w, "this needs a valid token", http.StatusUnauthorized)
		default:
			http.Error(w, fmt.Sprintf("this needs %v rights, and the token has %v rights", needed, rights), http.StatusForbidden)
		}
	})
}

func isLocal(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	_, err := netip.ParseAddr(strings.Trim(host, "[]"))
	return err == nil || host == "localhost"
}

func (s *Server) onceStarted(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if s.service() == nil {
			http.Error(w, "starting", http.StatusServiceUnavailable)
		} else {
			next(w, r)
		}
	}
}

func (s *Server) serveReady(w http.ResponseWriter, _ *http.Request) {
	state := s.service().Describe().State
	if !state.Serves() {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	fmt.Fprintln(w, state)
}
