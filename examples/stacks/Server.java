// Java 17 with Bouncy Castle's JSSE provider as an aEMP. It echoes. The JDK's own provider has no Brainpool in TLS.
//
//   $ openssl rand -hex 16 | install -m 600 /dev/stdin password.txt
//   $ smgwkit pki export pki/aemp/tls.crt own.p12 --with-key --password-file password.txt
//   $ smgwkit pki export pki/root.crt trust.p12 --truststore --password-file password.txt
//   $ javac -cp /usr/share/java/bcprov.jar:/usr/share/java/bctls.jar Server.java
//   $ java @java.options Server 8883 pki/crl.pem

import java.io.ByteArrayInputStream;
import java.io.File;
import java.io.IOException;
import java.net.InetAddress;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.KeyStore;
import java.security.Security;
import java.security.cert.CertStore;
import java.security.cert.CertificateException;
import java.security.cert.CertificateFactory;
import java.security.cert.CollectionCertStoreParameters;
import java.security.cert.PKIXBuilderParameters;
import java.security.cert.X509CertSelector;
import java.security.cert.X509Certificate;
import javax.net.ssl.CertPathTrustManagerParameters;
import javax.net.ssl.KeyManagerFactory;
import javax.net.ssl.SSLContext;
import javax.net.ssl.SSLServerSocket;
import javax.net.ssl.SSLSocket;
import javax.net.ssl.TrustManagerFactory;
import org.bouncycastle.asn1.teletrust.TeleTrusTObjectIdentifiers;
import org.bouncycastle.asn1.x500.style.BCStyle;
import org.bouncycastle.asn1.x509.Certificate;
import org.bouncycastle.jce.provider.BouncyCastleProvider;
import org.bouncycastle.jsse.provider.BouncyCastleJsseProvider;

public class Server {
    public static void main(String[] arguments) throws Exception {
        char[] password = Files.readString(Path.of("password.txt")).strip().toCharArray();
        KeyStore trusted = KeyStore.getInstance(new File("trust.p12"), password);
        // java.options says what to ask of a gateway. This keeps our own signatures to the same hashes.
        Security.setProperty("jdk.tls.disabledAlgorithms", "SHA1withECDSA, SHA224withECDSA");
        // First, or the JDK's provider is asked to verify Brainpool signatures.
        Security.insertProviderAt(new BouncyCastleProvider(), 1);
        Security.insertProviderAt(new BouncyCastleJsseProvider(), 2);
        KeyStore own = KeyStore.getInstance("PKCS12", "BC");
        own.load(new ByteArrayInputStream(Files.readAllBytes(Path.of("own.p12"))), password);

        var rules = new PKIXBuilderParameters(trusted, new X509CertSelector());
        rules.setRevocationEnabled(arguments.length > 1);
        if (rules.isRevocationEnabled()) {
            var file = new ByteArrayInputStream(Files.readAllBytes(Path.of(arguments[1])));
            var lists = CertificateFactory.getInstance("X.509").generateCRLs(file);
            rules.addCertStore(CertStore.getInstance("Collection", new CollectionCertStoreParameters(lists)));
        }
        var trust = TrustManagerFactory.getInstance("PKIX", "BCJSSE");
        trust.init(new CertPathTrustManagerParameters(rules));
        var keys = KeyManagerFactory.getInstance("PKIX", "BCJSSE");
        keys.init(own, password);
        var context = SSLContext.getInstance("TLS", "BCJSSE");
        context.init(keys.getKeyManagers(), trust.getTrustManagers(), null);

        var listener = (SSLServerSocket) context.getServerSocketFactory()
            .createServerSocket(Integer.parseInt(arguments[0]), 64, InetAddress.getByName("127.0.0.1"));
        listener.setNeedClientAuth(true);
        while (true) {
            var tunnel = (SSLSocket) listener.accept();
            new Thread(() -> serve(tunnel)).start();
        }
    }

    static void serve(SSLSocket tunnel) {
        try (tunnel) {
            tunnel.setTcpNoDelay(true);
            tunnel.setSoTimeout(30_000);
            tunnel.startHandshake();
            tunnel.setSoTimeout(0);
            tunnel.getSession().invalidate(); // So that no resumption makes it last longer than 48 hours.
            if (isGateway((X509Certificate) tunnel.getSession().getPeerCertificates()[0])) {
                tunnel.getInputStream().transferTo(tunnel.getOutputStream());
            }
        } catch (IOException | CertificateException error) {
            System.err.println("no tunnel: " + error);
        }
    }

    /** Every member of the PKI has a sound chain. Bouncy Castle has checked the usages that the certificate lists. */
    static boolean isGateway(X509Certificate shown) throws CertificateException {
        var certificate = Certificate.getInstance(shown.getEncoded());
        var names = certificate.getSubject().getRDNs(BCStyle.CN);
        var curve = certificate.getSubjectPublicKeyInfo().getAlgorithm().getParameters();
        return names.length == 1
            && names[0].getFirst().getValue().toString().endsWith(".SMGW")
            && TeleTrusTObjectIdentifiers.brainpoolP256r1.equals(curve)
            && shown.getExtendedKeyUsage() != null;
    }
}
