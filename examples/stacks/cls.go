// Go as a CLS for HKS4 and HKS5, as close as it gets. It echoes.
// It works with a gateway on NIST curves, but cannot pass: crypto/tls has no Brainpool and no encrypt-then-MAC.
// With -plain it leaves TLS to HAProxy or `smgwkit tunnel`, which is the way round.
//
//   $ go build -o go-cls cls.go
//   $ ./go-cls 127.0.0.1:8443

package main

import (
	"crypto/tls"
	"crypto/x509"
	"flag"
	"io"
	"log"
	"net"
	"os"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func tlsConfig() *tls.Config {
	gateway := x509.NewCertPool()
	if !gateway.AppendCertsFromPEM(must(os.ReadFile("pki/gateway/han.crt"))) {
		log.Fatal("pki/gateway/han.crt holds no certificate that Go can read")
	}
	return &tls.Config{
		Certificates:     []tls.Certificate{must(tls.LoadX509KeyPair("pki/cls/han.crt", "pki/cls/han.key"))},
		ClientCAs:        gateway,
		ClientAuth:       tls.RequireAndVerifyClientCert,
		MinVersion:       tls.VersionTLS12,
		MaxVersion:       tls.VersionTLS12, // In TLS 1.3, ChaCha20 cannot be switched off.
		CurvePreferences: []tls.CurveID{tls.CurveP384, tls.CurveP256},
		CipherSuites: []uint16{
			tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
			tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
			tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA256,
		},
	}
}

func main() {
	plain := flag.Bool("plain", false, "serve plain TCP")
	flag.Parse()
	if flag.NArg() != 1 {
		log.Fatal("the arguments are [-plain] HOST:PORT")
	}
	listener := must(net.Listen("tcp", flag.Arg(0)))
	if !*plain {
		listener = tls.NewListener(listener, tlsConfig())
	}
	for {
		go func(tunnel net.Conn) {
			defer tunnel.Close()
			io.Copy(tunnel, tunnel)
		}(must(listener.Accept()))
	}
}
